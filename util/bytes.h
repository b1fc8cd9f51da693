/*
 * Integers in byte buffers, at any alignment. Stored values are little-endian; keys are big-endian,
 * so that memcmp orders them as numbers.
 */
#ifndef UTIL_BYTES_H
#define UTIL_BYTES_H

#include <endian.h>
#include <stdint.h>
#include <string.h>

#define DEFINE_BYTE_ORDER(order, bits)                                                             \
    static inline uint##bits##_t get_##order##bits(const void *from)                               \
    {                                                                                              \
        uint##bits##_t value;                                                                      \
        memcpy(&value, from, sizeof(value));                                                       \
        return order##bits##toh(value);                                                            \
    }                                                                                              \
    static inline void put_##order##bits(void *to, uint##bits##_t value)                           \
    {                                                                                              \
        value = hto##order##bits(value);                                                           \
        memcpy(to, &value, sizeof(value));                                                         \
    }

DEFINE_BYTE_ORDER(le, 16) /* get_le16, put_le16 */
DEFINE_BYTE_ORDER(le, 32) /* get_le32, put_le32 */
DEFINE_BYTE_ORDER(le, 64) /* get_le64, put_le64 */
DEFINE_BYTE_ORDER(be, 64) /* get_be64, put_be64 */

#endif
