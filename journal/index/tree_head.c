/* The bytes of a tree's head. */
#include "journal/index/tree_private.h"

#define HEAD_WHOLE 16
#define HEAD_BEGUN (HEAD_WHOLE + LINK_SIZE)
#define HEAD_ROOT (HEAD_BEGUN + LINK_SIZE)
#define HEAD_NAME (HEAD_ROOT + 12)

size_t head_size(const struct tree_head *head, const struct root *root)
{
    return HEAD_NAME + root->name.length + head->note_length;
}

void head_encode(const struct tree_head *head, const struct root *root, uint8_t *to)
{
    put_le64(to + 8, head->salt);
    link_encode(&head->whole, to + HEAD_WHOLE);
    link_encode(&head->begun, to + HEAD_BEGUN);
    put_le64(to + HEAD_ROOT, root->digest);
    put_le16(to + HEAD_ROOT + 8, (uint16_t)root->depth);
    put_le16(to + HEAD_ROOT + 10, (uint16_t)root->name.length);
    memcpy(to + HEAD_NAME, root->name.bytes, root->name.length);
    if (head->note_length)
        memcpy(to + HEAD_NAME + root->name.length, head->note, head->note_length);
    put_le64(to, XXH3_64bits(to + 8, head_size(head, root) - 8));
}

int head_decode(uint8_t *bytes, size_t length, struct tree_head *head, struct root *root)
{
    if (length < HEAD_NAME || get_le64(bytes) != XXH3_64bits(bytes + 8, length - 8))
        return -EBADMSG;
    head->salt = get_le64(bytes + 8);
    head->whole = link_decode(bytes + HEAD_WHOLE);
    head->begun = link_decode(bytes + HEAD_BEGUN);
    root->digest = get_le64(bytes + HEAD_ROOT);
    root->depth = get_le16(bytes + HEAD_ROOT + 8);
    root->name.length = get_le16(bytes + HEAD_ROOT + 10);
    if (root->depth > TREE_DEPTH_MAX ||
        root->name.length > min_u64(JOURNAL_KEY_MAX, length - HEAD_NAME))
        return -EBADMSG;
    memcpy(root->name.bytes, bytes + HEAD_NAME, root->name.length);
    head->note_length = length - HEAD_NAME - root->name.length;
    head->note = memmove(bytes, bytes + HEAD_NAME + root->name.length, head->note_length);
    return 0;
}
