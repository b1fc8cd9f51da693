#include "fs/transaction/owner.h"

#include "fs/transaction/hub.h"

#include <errno.h>

static thread_local pid_t acting_for = FS_OPENER;

void fs_act_for(pid_t thread)
{
    acting_for = thread;
}

static bool is_member(struct party *party)
{
    pthread_rwlock_rdlock(&party->transaction->content->change);

    bool member = party->member;

    pthread_rwlock_unlock(&party->transaction->content->change);
    return member;
}

void owner_identify(struct party *party, pid_t process, struct caller *caller)
{
    pid_t command = party->transaction->command;

    *caller = (struct caller){.party = party, .process = process};
    if (!process && acting_for == FS_OPENER) {
        caller->process = party->opener;
    } else if (!process) {
        caller->thread = acting_for;
        caller->process = proc_process_of(acting_for, party->opener);
    }
    if (command && (is_member(party) || proc_descends(caller->process, command)))
        caller->command = command;
}

static bool is_beginner(const struct transaction *transaction, pid_t process)
{
    for (size_t i = 0; i < transaction->beginners.count; i++) {
        if (watch_process(transaction->beginners.items[i]) == process)
            return true;
    }
    return false;
}

int owner_add_beginner(struct transaction *transaction, pid_t process)
{
    struct watch **items = transaction->beginners.items;

    if (!process || is_beginner(transaction, process))
        return 0;
    for (size_t i = transaction->beginners.count; i-- > 0;) {
        if (watch_is_over(items[i])) {
            watch_put(items[i]);
            items[i] = items[--transaction->beginners.count];
        }
    }

    struct watch *watch = watch_get(process);
    struct watch **slot = watch ? ARRAY_ADD(&transaction->beginners) : NULL;

    if (!slot) {
        watch_put(watch);
        return -ENOMEM;
    }
    *slot = watch;
    return 0;
}

/* Workers that were forked with one open, and each call begin, are strangers in turn. */
static bool shares_turn(struct transaction *transaction, const struct caller *caller, pid_t process,
                        const struct party *begun_on)
{
    const struct party *party = caller->party;

    return (process && caller->process == process) ||
           ((party == begun_on || (process && party->opener == process)) &&
            !is_beginner(transaction, caller->process));
}

bool owner_is_out_of_turn(struct transaction *transaction, const struct caller *caller)
{
    const struct guest *guest = state_begun_guest(transaction);

    return guest && !shares_turn(transaction, caller, guest->owner.process, guest->party);
}

void owner_end_turn(struct transaction *transaction, const struct caller *caller)
{
    const struct guest *guest = state_begun_guest(transaction);

    if (!guest || owner_is_out_of_turn(transaction, caller)) {
        guest = state_find_guest(transaction, caller->party, 0);
        if (!guest || guest->owner.kind != OWNER_COMMAND)
            return;
    }
    state_drop_guest(transaction, guest);
}

bool owner_includes(struct transaction *transaction, const struct caller *caller)
{
    const struct party *party = caller->party;
    pid_t owner = transaction->owner.process;
    bool same_process = owner && caller->process == owner;
    bool owners_open = owner && party->opener == owner;

    switch (transaction->owner.kind) {
    case OWNER_WRITER:
        return party->member || same_process || owners_open ||
               state_find_writer(transaction, caller->process);
    case OWNER_BEGUN:
        return shares_turn(transaction, caller, owner, transaction->founder);
    case OWNER_COMMAND:
        return party->member || caller->command == owner;
    default:
        return false;
    }
}

bool owner_outlived(const struct transaction *transaction, const struct caller *caller)
{
    pid_t sender = caller->process ? caller->process : caller->thread;

    if (!transaction->content->transactional || sender == transaction->owner.process)
        return false;

    struct watch *watch = watch_get(sender);
    bool ended = watch_fate(watch) != FATE_ALIVE;

    watch_put(watch);
    return ended;
}

bool owner_uses(const struct caller *caller, const struct party *party)
{
    return party == caller->party || (caller->process && party->opener == caller->process);
}

bool owner_has_company(struct transaction *transaction, const struct caller *caller)
{
    FOR_EACH_PARTY (party, transaction) {
        if (!owner_uses(caller, party))
            return true;
    }
    return false;
}

enum holder owner_find_lock(struct transaction *transaction, const struct caller *caller,
                            bool closing)
{
    enum holder holder = HOLDER_NOBODY;
    struct locks locks;

    locks_read(&locks, transaction->hub->kernel.device, ino_of(transaction));
    if (locks_of(&locks, caller->process) == LOCK_GRADE_EXCLUSIVE)
        holder = HOLDER_CALLER;
    FOR_EACH_PARTY (party, transaction) {
        if (holder == HOLDER_NOBODY && party_may_store(party) && !owner_uses(caller, party) &&
            locks_of(&locks, party->opener) == LOCK_GRADE_EXCLUSIVE)
            holder = HOLDER_OTHER;
    }
    if (holder == HOLDER_NOBODY && closing && locks_unclaimed(&locks))
        holder = HOLDER_CALLER;
    locks_free(&locks);
    return holder;
}

static bool may_be_only_mapped(struct transaction *transaction, struct party *party)
{
    struct caller opener = {.party = party, .process = party->opener};

    return party->closing && party->cached && party->opener &&
           (transaction->owner.kind == OWNER_STORES || owner_includes(transaction, &opener)) &&
           owner_has_company(transaction, &opener);
}

void owner_note_mapped_lock(struct transaction *transaction)
{
    pid_t candidate = 0;
    struct locks locks;

    if (!state_is_owned(transaction) || state_has_founder(transaction) ||
        transaction->mapped_locker)
        return;
    FOR_EACH_PARTY (party, transaction) {
        if (may_be_only_mapped(transaction, party))
            candidate = party->opener;
    }
    if (!candidate)
        return;
    locks_read(&locks, transaction->hub->kernel.device, ino_of(transaction));

    /* A lock of an open file names no process. If no descriptor shows it, a mapping has it. */
    pid_t holder = locks_unclaimed(&locks) ? candidate : 0;

    FOR_EACH_PARTY (party, transaction) {
        if (locks_of(&locks, party->opener) != LOCK_GRADE_EXCLUSIVE)
            continue;
        holder = may_be_only_mapped(transaction, party) ? party->opener : 0;
        if (holder)
            break;
    }
    locks_free(&locks);
    transaction->mapped_locker = holder;
}

bool owner_may_claim_stores(struct transaction *transaction, const struct caller *caller)
{
    bool could = false;
    bool others_could = false;

    /* Through an open that cannot store, it takes a sign that the process has had a mapping. */
    FOR_EACH_PARTY (party, transaction) {
        if (!owner_uses(caller, party))
            others_could |= party_may_store(party);
        else if (party_may_store(party))
            could |= party == caller->party || party->named || party->mapped;
    }
    if (!others_could)
        return could || caller->party->writable || !owner_has_company(transaction, caller);
    return could && owner_find_lock(transaction, caller, false) != HOLDER_OTHER;
}

/* A process that takes turns had no part in another's turn, though they may share the open. */
bool owner_is_spoiled(struct transaction *transaction, const struct caller *caller)
{
    const struct party *party = caller->party;

    return party->spoiled &&
           (state_is_flagged(transaction) || !party->lost_owner ||
            party->lost_owner == caller->process || !is_beginner(transaction, caller->process));
}

bool owner_has_lost(struct transaction *transaction, const struct caller *caller)
{
    bool implicit = !state_has_founder(transaction);
    bool flagged = state_is_flagged(transaction);
    enum doubt doubt = DOUBT_NONE;

    FOR_EACH_PARTY (party, transaction) {
        if (!owner_uses(caller, party) && !(implicit && party->member))
            continue;
        if (owner_is_spoiled(transaction, &(struct caller){party, .process = caller->process}))
            return true;
        if (flagged && party->trimmed && owner_uses(caller, party))
            return true;
        if (flagged && party->doubt && !owner_uses(caller, party))
            return true; /* the caller's lock speaks for no one else */
        if (flagged && party_lacks_excuse(party, caller->process))
            return true;
        if (flagged && party->doubt > doubt)
            doubt = party->doubt;
    }
    if (doubt != DOUBT_UNLESS_LOCKED ||
        owner_find_lock(transaction, caller, false) != HOLDER_CALLER)
        return doubt != DOUBT_NONE;
    FOR_EACH_PARTY (party, transaction) {
        if (owner_uses(caller, party))
            party->doubt = DOUBT_NONE;
    }
    return false;
}

bool owner_clear_marks(struct transaction *transaction, const struct caller *caller)
{
    bool any = false;

    FOR_EACH_PARTY (party, transaction) {
        if (!owner_uses(caller, party))
            continue;
        any |= party->spoiled || party->trimmed || party->doubt != DOUBT_NONE;
        party->spoiled = party->trimmed = false;
        party->doubt = DOUBT_NONE;
    }
    return any;
}
