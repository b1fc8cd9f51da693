/*
 * What the checker's phases share.
 *
 * A *pass* runs every phase and writes nothing. Each problem that it finds comes with the edits
 * that would mend it, and each edit belongs to a *stage*. A repair applies the edits of the
 * earliest stage that has any and makes a new pass, until one finds nothing. So an edit may take
 * for granted that the stages before its own are sound, and a repair that is killed leaves a volume
 * that the next one understands: it keeps no state but the rows.
 *
 * The stages are in an order that keeps the evidence of a loss until it has been acted on. Above
 * all, a file leaves its name before holes take the place of what it lost.
 *
 * The phases from "inodes" to "links" check one scene as a tree, and run again for each snapshot. A
 * repair of one scene changes no other. In a snapshot it only recomputes: lost bytes stay lost, and
 * give EIO, and any other loss *ruins* the snapshot, which is then marked as deleted.
 */
#ifndef FS_CHECK_CHECKER_H
#define FS_CHECK_CHECKER_H

#include "fs/check/check.h"
#include "journal/check.h"
#include "util/array.h"

#include <limits.h>
#include <sys/queue.h>

enum stage {
    STAGE_CATALOGUE,  /* its rows, and keys that would stop a walk through a snapshot */
    STAGE_RUINS,      /* snapshots that are beyond repair */
    STAGE_PAST,       /* past rows, their CHANGED rows, and tips that are not live */
    STAGE_ROWS,       /* rows that mean nothing; the counter and the orphan list */
    STAGE_TYPES,      /* inodes at odds with the kind of rows that they have */
    STAGE_ORDER,      /* ORDER rows with no matching NAME row */
    STAGE_NAMES,      /* and the reverse */
    STAGE_ENTRIES,    /* entries that lead nowhere, or make the tree no tree */
    STAGE_ATTACH,     /* new names in lost+found */
    STAGE_DETACH,     /* the old names of damaged files */
    STAGE_CONTENT,    /* their extents and sizes */
    STAGE_COUNTS,     /* what an inode counts of its own rows */
    STAGE_LINKS,      /* what it counts of other rows */
    STAGE_REFERENCES, /* chunk references and held pages */
    STAGE_ROLLBACK, /* an unfinished one to a damaged snapshot, which is repaired once it is live */
    STAGE_NONE,
};

/* What the tree that is being checked is. */
enum role {
    ROLE_LIVE,     /* the live tip: these phases count its references */
    ROLE_SNAPSHOT, /* also the live tree, while a rollback is unfinished */
    ROLE_ARRIVAL,  /* for check_scene: untrusted, and there are no tallies */
};

enum node_flag {
    NODE_DEAD = 1 << 0,      /* an orphan with no links */
    NODE_DAMAGED = 1 << 1,   /* a file that lost some of its bytes, or its size */
    NODE_SET_ASIDE = 1 << 2, /* it has a name in lost+found that says so */
    NODE_NO_ROW = 1 << 3,    /* its inode row is lost */
    NODE_UNEVEN = 1 << 4,    /* a directory whose NAME and ORDER rows differ */
    NODE_CLIMBING = 1 << 5,  /* on the path that is being followed to the root */
    NODE_CLIMBED = 1 << 6,
    NODE_EXTRACTED = 1 << 7,
};

/* All that is remembered of an inode. */
struct node {
    uint64_t ino;
    uint64_t parent; /* as its row has it */
    uint64_t dir;    /* where one of its names is, or 0 */
    uint64_t cookie;
    uint32_t links; /* as its row has it */
    uint32_t names;
    uint32_t subdirectories;
    uint16_t type;
    uint16_t flags;
};

/* The references found to a chunk's pages. */
struct tally {
    uint64_t chunk;
    uint32_t live; /* a bit for each page */
    uint32_t seen;
    uint32_t *extra; /* each page's references beyond the first, or NULL if none has any */
};

struct bad_pages {
    uint64_t chunk;
    uint32_t mask;
};

struct queued_finding {
    enum check_level level;
    const char *phase;
    uint64_t ino;
    char *name; /* of an entry in the directory `ino`, or NULL */
    uint64_t offset;
    uint64_t length;
    char *text;
};

struct checker {
    struct journal *journal;
    const struct check_options *options;
    struct check_summary *summary;
    ARRAY(struct bad_pages) bad; /* found by the first pass */
    bool read_data;              /* asked for, or made wise by a loss in the journal */
    bool journal_damaged;
    bool repairing; /* the first pass is over: problems are counted, and not told */

    bool one_tree;         /* for a copy: no other tree matters */
    const char *wanted;    /* the snapshot that it is of, or NULL */
    bool thorough;         /* there is reason to check each snapshot as a tree */
    ARRAY(uint64_t) sound; /* the serials of those that passed, which no repair will change */

    /* The rest lasts for one pass. */
    const char *phase;
    unsigned ticks;
    int failure; /* the first error of a call that returns none */
    uint64_t problems;
    uint64_t of_journal;
    uint64_t unsafe;
    uint64_t lasting;                      /* of those, see struct check_summary */
    ARRAY(struct queued_finding) findings; /* they wait until paths are known */
    enum stage stage;
    STAILQ_HEAD(, edit) plan;

    struct history history;       /* as it will be once STAGE_CATALOGUE is applied */
    bool past_is_blocked;         /* no snapshot can be walked until then */
    ARRAY(struct past) lost_past; /* past rows that are lost, or cannot be believed */
    ARRAY(struct tally) tallies;
    uint64_t held;

    /* Of the tree that is being checked. */
    struct scene scene;
    enum role role;
    const struct snapshot *snapshot; /* NULL for the live tree */
    ARRAY(struct node) nodes;
    uint64_t next_ino;
    uint64_t lost_found;  /* or 0 */
    uint64_t next_cookie; /* of lost+found, once it has been asked for */
};

/* ---- check.c ---- */

void checker_init(struct checker *checker, const struct check_options *options,
                  struct check_summary *summary);
void checker_free(struct checker *checker); /* but not its journal */

/* Counts and reports what it is told of as the checker's own problems. */
struct journal_examiner checker_examiner(struct checker *checker);

/* Checks `checker->journal`, and reports. The nodes and tallies stay until the checker is freed. */
int checker_first_pass(struct checker *checker, struct error *error);

/* Runs the phases from "inodes" to "links" on `checker->scene`, and reports. */
int checker_walk_tree(struct checker *checker);

/* ---- The phases, in order. Each returns 0 or an error that ends the check. ---- */

int check_chunks(struct checker *checker);
int check_data(struct checker *checker);
int check_catalogue(struct checker *checker); /* also chooses the live tree as the scene */
int check_history(struct checker *checker);
int check_inodes(struct checker *checker);
int check_entries(struct checker *checker);
int check_tree(struct checker *checker);
int check_links(struct checker *checker);
int check_references(struct checker *checker);
int check_snapshots(struct checker *checker);

/* ---- catalogue.c ---- */

/* Makes a deleted snapshot for past rows that have none, so that a prune hands them down. */
int catalogue_adopt(struct checker *checker, uint64_t serial, uint32_t line);

void plan_snapshot(struct checker *checker, enum stage stage, const struct snapshot *snapshot);

/* ---- snapshots.c ---- */

void choose_snapshot(struct checker *checker, const struct snapshot *snapshot);

/* Reports the rows that the chosen snapshot saw through a past row that is lost. */
int check_lost_past(struct checker *checker);

/* ---- report.c ---- */

/* `ino` is 0 for a problem that is no file's. */
void problem(struct checker *checker, enum check_level level, uint64_t ino, const char *format, ...)
    PRINTF_LIKE(4, 5);
void entry_problem(struct checker *checker, enum check_level level, uint64_t dir, const char *name,
                   const char *text);
void range_problem(struct checker *checker, uint64_t ino, uint64_t offset, uint64_t length,
                   const char *text);

/* A problem with a file's bytes that a reader meets as EIO. It does not ruin a snapshot. */
void unreadable_problem(struct checker *checker, uint64_t ino, uint64_t offset, uint64_t length,
                        const char *text);

/* Tells the reporter what is queued. */
void flush_findings(struct checker *checker);

/* Shows progress now and then. Returns the error that should end the phase, or 0. */
int tick(struct checker *checker, uint64_t done, uint64_t total);

/* Writes the inode's path at the end of `buffer`, cutting its start if need be, and returns it. */
const char *node_path(struct checker *checker, uint64_t ino, char buffer[PATH_MAX]);

/* ---- plan.c. An edit is dropped at once unless its stage is the one to be applied. ---- */

/* A FILE key is taken to be of the scene that is being checked. */
void plan_put(struct checker *checker, enum stage stage, const struct journal_key *key,
              const void *value, size_t length);
void plan_delete(struct checker *checker, enum stage stage, const struct journal_key *key);
void plan_inode(struct checker *checker, enum stage stage, uint64_t ino,
                const struct inode_row *row);

/* Deletes the row that is stored under this key, whoever sees it. */
void plan_erase(struct checker *checker, enum stage stage, const struct journal_key *key);

/* Makes a PAST row say that its row did not exist. */
void plan_forget(struct checker *checker, const struct journal_key *key);

/* Puts or deletes both rows of an entry. */
void plan_link(struct checker *checker, enum stage stage, uint64_t dir,
               const struct entry_row *entry);
void plan_unlink(struct checker *checker, enum stage stage, uint64_t dir,
                 const struct entry_row *entry);

void plan_counter(struct checker *checker, enum stage stage, uint64_t next_ino);
void plan_references(struct checker *checker, uint64_t chunk,
                     const uint32_t counts[JOURNAL_CHUNK_PAGES]);
void plan_hold(struct checker *checker, int64_t pages);
void plan_rollback(struct checker *checker);

/* A note about the inode, for the reporter, once the edits before it are applied. */
void plan_note(struct checker *checker, enum stage stage, uint64_t ino, const char *text);

/* Applies the edits in order. Those that follow each other for one inode are applied as one. */
int plan_apply(struct checker *checker);
void plan_clear(struct checker *checker);

/* ---- chunks.c ---- */

/* Counts the references of a DATA extent. */
void tally_extent(struct checker *checker, const struct extent *extent);

/* Bit i is set if the extent's page i is not there, or if it is and fails its checksum. */
uint32_t missing_pages(struct checker *checker, const struct extent *extent);
uint32_t failed_pages(const struct checker *checker, const struct extent *extent);

/* The inode that a chunk was written for; 0 if that was in another tree. */
uint64_t chunk_owner(const struct checker *checker, const struct journal_chunk_info *chunk);

void tallies_free(struct checker *checker);

/* ---- entries.c ---- */

/* A cookie that no entry of the directory has or had. */
uint64_t unused_cookie(struct checker *checker, uint64_t dir);

/* ---- lost_found.c ---- */

void lost_found_locate(struct checker *checker);

/* Whether this is the name that marks its file as damaged. */
bool lost_found_marks(const struct checker *checker, uint64_t dir, const struct entry_row *entry);

/* Plans a name in lost+found for the node, or first the directory itself. */
void lost_found_attach(struct checker *checker, const struct node *node);

/* The row for an inode that has none: it is the caller's, and closed to everyone else. */
struct inode_row blank_inode(uint32_t type);

#endif
