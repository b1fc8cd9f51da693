#include "cli/common/verb.h"
#include "journal/host.h"
#include "util/uuid.h"

#include <blkid/blkid.h>
#include <stdio.h>
#include <stdlib.h>

#define ESCAPE_SIZE 4 /* of one byte, as \x2f */

static void print_label(const char *label)
{
    char text[(JOURNAL_LABEL_MAX + 2) * ESCAPE_SIZE];

    if (blkid_safe_string(label, text, sizeof(text)) == 0)
        printf("ID_FS_LABEL=%s\n", text);
    if (blkid_encode_string(label, text, sizeof(text)) == 0)
        printf("ID_FS_LABEL_ENC=%s\n", text);
}

static int run_identify(const struct arguments *arguments)
{
    const char *path = arguments->operands[0];
    struct journal_identity identity;
    char uuid[UUID_TEXT_SIZE];
    struct error error;

    if (journal_identify(path, &identity, &error))
        return fail("%s: %s", path, error.text);
    uuid_to_text(uuid, identity.uuid);
    printf("ID_FS_TYPE=pagerfs\nID_FS_USAGE=filesystem\nID_FS_VERSION=%u\n", identity.format);
    printf("ID_FS_UUID=%s\nID_FS_UUID_ENC=%s\n", uuid, uuid);
    if (identity.label[0])
        print_label(identity.label);
    return EXIT_SUCCESS;
}

const struct verb verb_identify = {
    .name = "identify",
    .summary = "print a volume's UUID and label, as udev reads them",
    .operands = "VOLUME",
    .description = "Prints what 'blkid -o udev' would if it knew pagerfs. It reads only the\n"
                   "superblocks, so the volume may be in use. The udev rule that pagerfs installs\n"
                   "runs it, so that UUID= and LABEL= name a block device in /etc/fstab.\n",
    .examples = "pagerfs identify /dev/sdb1\n",
    .min_operands = 1,
    .max_operands = 1,
    .run = run_identify,
};
