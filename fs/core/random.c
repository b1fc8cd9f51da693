#include "fs/core/random.h"

#include "util/macros.h"

#include <errno.h>
#include <pthread.h>
#include <unistd.h>

static thread_local struct {
    uint64_t numbers[32]; /* the most that getentropy gives */
    size_t left;
} stock;

static void forget_stock(void)
{
    stock.left = 0;
}

static void watch_forks(void)
{
    pthread_atfork(NULL, NULL, forget_stock);
}

int random_draw(uint64_t *number)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;

    if (stock.left == 0) {
        pthread_once(&once, watch_forks);
        if (getentropy(stock.numbers, sizeof(stock.numbers)))
            return -errno;
        stock.left = ARRAY_COUNT(stock.numbers);
    }
    *number = stock.numbers[--stock.left];
    return 0;
}
