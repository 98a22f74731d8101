/* Reads and writes bit strings in byte buffers, most significant bit first, and defines the compiler-specific macros
 * that all C files use. It has no Python reference of its own: the references use bitarray and kdel/bits.py.
 *
 * Every buffer passed to these functions must have SLACK zero bytes after its last bit, so that a whole machine word
 * can be read or written at any position inside it. */
#pragma once

#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#define SLACK 96 /* bytes */

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 25")

/* A HOT function is compiled for several instruction sets, on platforms where the loader can choose one at run time. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(KDEL_NO_CLONES) && __has_attribute(target_clones)
#if !defined(__clang__) && __GNUC__ >= 12
#define HOT static __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define HOT static __attribute__((target_clones("avx2", "default")))
#endif
#else
#define HOT static
#endif

/* `Lanes` is a vector of LANES 32-bit integers. It may be loaded from any address that is a multiple of 4. */
#define LANES 8
typedef uint32_t Lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));

/* BIG_END and LITTLE_END convert a 64-bit integer between the host's byte order and the named one, in either
 * direction. */
#if __BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__
#define BIG_END(x) __builtin_bswap64(x)
#define LITTLE_END(x) (x)
#else
#define BIG_END(x) (x)
#define LITTLE_END(x) __builtin_bswap64(x)
#endif

/* Returns the eight bytes at `at`, which need not be aligned, in the host's byte order. */
INLINE uint64_t load64(const uint8_t *at) {
    uint64_t value;
    memcpy(&value, at, 8);
    return value;
}

INLINE void store64(uint8_t *at, uint64_t value) { memcpy(at, &value, 8); }

INLINE size_t bytes_for(size_t bits) { return (bits + 7) / 8; }

/* Returns the `width` bits from bit `position` on, as an integer. `width` must be 1 to 56. */
INLINE uint64_t get_bits(const uint8_t *bits, size_t position, unsigned width) {
    return BIG_END(load64(bits + position / 8)) << position % 8 >> (64 - width);
}

/* Writes `value` to the `width` bits from bit `position` on. Those bits must be zero, and `width` must be 1 to 56. */
INLINE void put_bits(uint8_t *bits, size_t position, unsigned width, uint64_t value) {
    uint8_t *at = bits + position / 8;
    store64(at, load64(at) | BIG_END(value << (64 - width) >> position % 8));
}

/* Appends bits to a buffer, without reading back what it has written. Initialise it as {buffer, 0, 0}. */
typedef struct {
    uint8_t *at; /* the first byte that is not complete yet */
    uint64_t pending; /* its lowest `count` bits are the bits written to that byte so far */
    unsigned count;
} Writer;

/* Appends `value` as `width` bits. `width` must be 1 to 56, and `value` must fit. This stores eight bytes, so it also
 * zeroes the bits just after the new end. */
INLINE void push_bits(Writer *writer, uint64_t value, unsigned width) {
    writer->pending = writer->pending << width | value;
    writer->count += width;
    store64(writer->at, BIG_END(writer->pending << (64 - writer->count)));
    writer->at += writer->count / 8;
    writer->count %= 8;
}

/* Appends `length` bits of `bits`, from bit `start` on. The source must not overlap the writer's buffer. */
INLINE void push_span(Writer *writer, const uint8_t *bits, size_t start, size_t length) {
    if (length >= 128) {
        /* Move the writer to a byte boundary. From there the 64-bit words are independent of each other, so the
         * compiler can vectorise the loop. */
        unsigned lead = 8 - writer->count;
        push_bits(writer, get_bits(bits, start, lead), lead);
        start += lead, length -= lead;
        const uint8_t *restrict from = bits + start / 8;
        uint8_t *restrict to = writer->at;
        const size_t size = length / 64 * 8;
        const unsigned shift = start % 8;
        const uint64_t high = 0x0101010101010101ull * (0xFF << shift & 0xFF);
        for (size_t i = 0; i < size; i += 8) {
            uint64_t own = LITTLE_END(load64(from + i)), next = LITTLE_END(load64(from + i + 1));
            store64(to + i, LITTLE_END((own << shift & high) | (next >> (8 - shift) & ~high)));
        }
        writer->at += size;
        start += 8 * size, length -= 8 * size;
    }
    for (; length > 56; start += 56, length -= 56) push_bits(writer, get_bits(bits, start, 56), 56);
    if (length) push_bits(writer, get_bits(bits, start, length), length);
}
