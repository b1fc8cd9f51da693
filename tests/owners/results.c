#include "tests/owners/results.h"

#include "tests/owners/rules.h"

#include <errno.h>
#include <inttypes.h>

struct tally tally;
unsigned files_to_check;

unsigned expect(int64_t result, unsigned allowed)
{
    unsigned given = result >= 0          ? GIVES_OK
                     : result == -EBUSY   ? GIVES_EBUSY
                     : result == -EIO     ? GIVES_EIO
                     : result == -EDEADLK ? GIVES_EDEADLK
                     : result == -EINVAL  ? GIVES_EINVAL
                     : result == -EBADF   ? GIVES_EBADF
                                          : 0;

    if (!(given & allowed))
        give_up("the last result is not one that the manual allows:%s%s%s%s%s%s",
                allowed & GIVES_OK ? " success" : "", allowed & GIVES_EBUSY ? " EBUSY" : "",
                allowed & GIVES_EIO ? " EIO" : "", allowed & GIVES_EDEADLK ? " EDEADLK" : "",
                allowed & GIVES_EINVAL ? " EINVAL" : "", allowed & GIVES_EBADF ? " EBADF" : "");
    tally.refusals += given == GIVES_EBUSY;
    return given;
}

int64_t succeed(int64_t result)
{
    expect(result, GIVES_OK);
    return result;
}

void require_equal(int64_t found, int64_t right)
{
    if (found != right)
        give_up("the last result should be %" PRId64, right);
}

struct file *concern_file(struct file *file)
{
    trace_concern(bit_of_file(file));
    if (file->is_flagged || file->transaction.phase != IDLE)
        files_to_check |= bit_of_file(file);
    return file;
}

struct file *concern(const struct handle *handle)
{
    return concern_file(handle->open->file);
}
