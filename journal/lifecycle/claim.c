/* Passing the claim on the log's device to a mount, and taking it back. */
#include "journal/host.h"

#include "journal/core/state.h"

int journal_claim_device(struct journal *journal)
{
    return device_claim(&journal->volume.device, journal->volume.log_path);
}

int journal_yield_device(struct journal *journal)
{
    int rc = journal_claim_device(journal); /* a reader may have done without */

    device_yield(&journal->volume.device);
    return rc;
}
