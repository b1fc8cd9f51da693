/* The mapping calls of pagerfs.h. */
#include "client/pagerfs.h"

int pagerfs_api_version(void)
{
    return PAGERFS_API_VERSION;
}
