/* Compares a filesystem with the model. An error is a negative errno and a message. */
#ifndef TESTS_CRASH_VERIFY_H
#define TESTS_CRASH_VERIFY_H

#include "tests/crash/model.h"

#define MODEL_TAG "user.tag"
#define TAG_SIZE_MAX 32768

/* The attribute: the tag, and about `padding` bytes that follow from it. Returns its length. */
size_t tag_value(uint64_t tag, uint64_t padding, uint8_t value[TAG_SIZE_MAX]);

/* Whether a recovered filesystem is one that the model, the `context`, allows. A rig_verifier. */
int verify_recovered(void *context, struct fs *fs, struct error *error);

/* Does that, and then makes what survived the model's visible state. It is not yet acknowledged. */
int verify_and_adopt(struct model *model, struct fs *fs, struct error *error);

/* Whether a live filesystem shows exactly the newest names, contents and snapshots. */
int verify_visible(const struct model *model, struct fs *fs, struct error *error);

#endif
