#include "fs/process/locks.h"

#include "fs/process/proc.h"

#include <stdio.h>
#include <sys/sem.h>
#include <sys/sysmacros.h>

enum {
    WORD_NUMBER,
    WORD_KIND,
    WORD_ADVISORY,
    WORD_MODE,
    WORD_PROCESS,
    WORD_FILE,
    WORDS
};

/* Such as "3: FLOCK  ADVISORY  WRITE 812 00:2f:17 0 EOF". A waiter's has an arrow for its kind. */
static struct held_lock parse_lock(const struct locks *locks, char *line)
{
    struct held_lock lock = {0, LOCK_GRADE_NONE};
    const char *words[WORDS];
    char file[48];
    char *rest;

    for (int i = 0; i < WORDS; i++) {
        words[i] = strtok_r(i == 0 ? line : NULL, " \t", &rest);
        if (!words[i])
            return lock;
    }
    if (strcmp(words[WORD_ADVISORY], "ADVISORY") != 0)
        return lock;
    snprintf(file, sizeof(file), "%02x:%02x:%llu", major(locks->device), minor(locks->device),
             (unsigned long long)locks->ino);
    lock.process = (pid_t)strtol(words[WORD_PROCESS], NULL, 10);
    if (strcmp(words[WORD_FILE], file) != 0)
        lock.grade = LOCK_GRADE_ELSEWHERE;
    else
        lock.grade = strcmp(words[WORD_MODE], "WRITE") ? LOCK_GRADE_SHARED : LOCK_GRADE_EXCLUSIVE;
    return lock;
}

void locks_read(struct locks *locks, dev_t device, uint64_t ino)
{
    FILE *list = fopen("/proc/locks", "re");
    char line[256];

    *locks = (struct locks){.device = device, .ino = ino};
    if (!list)
        return;
    while (fgets(line, sizeof(line), list)) {
        struct held_lock lock = parse_lock(locks, line);
        struct held_lock *slot = lock.grade ? ARRAY_ADD(&locks->held) : NULL;

        if (slot)
            *slot = lock;
    }
    fclose(list);
}

void locks_free(struct locks *locks)
{
    free(locks->held.items);
}

static enum lock_grade listed_grade(const struct locks *locks, pid_t process)
{
    enum lock_grade grade = LOCK_GRADE_NONE;

    for (size_t i = 0; i < locks->held.count; i++) {
        if (locks->held.items[i].process == process && locks->held.items[i].grade > grade)
            grade = locks->held.items[i].grade;
    }
    return grade;
}

/* The caller of semctl has to define this. */
union semaphore_argument {
    struct semid_ds *set;
    struct seminfo *limits;
};

void locks_add_semaphores(struct locks *locks)
{
    struct seminfo limits;
    int last = semctl(0, 0, SEM_INFO, (union semaphore_argument){.limits = &limits});

    for (int index = 0; index <= last; index++) {
        struct semid_ds set = {0};
        int id = semctl(index, 0, SEM_STAT, (union semaphore_argument){.set = &set});

        for (int number = 0; id >= 0 && number < (int)set.sem_nsems; number++) {
            pid_t process = semctl(id, number, GETPID);
            bool is_news = process > 0 && !listed_grade(locks, process);
            struct held_lock *slot = is_news ? ARRAY_ADD(&locks->held) : NULL;

            if (slot)
                *slot = (struct held_lock){process, LOCK_GRADE_ELSEWHERE};
        }
    }
}

struct descriptor_search {
    const struct locks *locks;
    pid_t process;
    enum lock_grade grade;
};

static bool grade_descriptor(void *context, int fd)
{
    static const char label[] = "lock:";
    struct descriptor_search *search = context;
    char name[32];
    char text[2048];
    char *rest;

    snprintf(name, sizeof(name), "fdinfo/%d", fd);
    if (!proc_read(search->process, name, text, sizeof(text)))
        return false;
    for (char *line = strtok_r(text, "\n", &rest); line; line = strtok_r(NULL, "\n", &rest)) {
        if (strncmp(line, label, strlen(label)) != 0)
            continue;

        struct held_lock lock = parse_lock(search->locks, line + strlen(label));

        if (lock.grade > search->grade)
            search->grade = lock.grade;
    }
    return search->grade == LOCK_GRADE_EXCLUSIVE;
}

enum lock_grade locks_of(const struct locks *locks, pid_t process)
{
    struct descriptor_search search = {locks, process, listed_grade(locks, process)};

    if (process <= 0)
        return LOCK_GRADE_NONE;
    if (listed_grade(locks, -1) > search.grade)
        proc_each_number(process, "fd", grade_descriptor, &search);
    return search.grade;
}

bool locks_unclaimed(const struct locks *locks)
{
    return listed_grade(locks, -1) == LOCK_GRADE_EXCLUSIVE;
}
