#include "pager/core/lend.h"

#include "pager/base/object.h"
#include "pager/core/stores.h"
#include "pager/mapping.h"

int vmo_lend(struct vmo *vmo, uint64_t offset, uint64_t length, vmo_recaller *recall, void *context)
{
    struct object *object = vmo->object;
    object_lock(object);
    int result = check_whole(vmo, offset, length);
    if (result == 0) {
        object->recall = recall;
        object->recall_context = context;
        stores_protect(object, pages_down(offset), pages_up(offset + length));
        result = object->writers && (object->untrapped.pages || object->doubts.client_pins);
    }
    object_unlock(object);
    return result;
}

void lend_recall(struct access *access, uint64_t first, uint64_t end)
{
    struct object *object = access->object;
    vmo_recaller *recall = object->recall;
    void *context = object->recall_context;
    if (!recall)
        return;
    access_unlock(access);
    recall(context, object->key, to_bytes(first), to_bytes(end - first));
    object_lock(object);
}

void vmo_recall(struct vmo *vmo)
{
    struct access access;
    access_begin(&access, vmo->object);
    if (vmo->object->writers)
        lend_recall(&access, 0, stream_end(vmo->object));
    access_end(&access);
}

bool vmo_is_locked(struct vmo *vmo)
{
    if (pthread_mutex_trylock(&vmo->object->lock))
        return true;
    object_unlock(vmo->object);
    return false;
}
