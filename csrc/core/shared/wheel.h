/* A hierarchical timer wheel with no clock and no callbacks: the caller gives the time, in ticks
 * of its own choosing, and pulls what is due. */
#ifndef M2M_WHEEL_H
#define M2M_WHEEL_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum { M2M_WHEEL_LEVELS = 8, M2M_WHEEL_BITS = 6, M2M_WHEEL_SLOTS = 1 << M2M_WHEEL_BITS };

/* Later deadlines are brought back to this tick: 8,900 years of milliseconds. */
#define M2M_WHEEL_END ((UINT64_C(1) << M2M_WHEEL_LEVELS * M2M_WHEEL_BITS) - 1)

/* The caller owns each timer. All zeros is one that is not pending. */
typedef struct m2m_timer {
    struct m2m_timer *next, *previous;
    uint64_t deadline;
} m2m_timer;

typedef struct {
    m2m_timer *first;  /* of a ring, in order of arrival */
    uint64_t earliest; /* no deadline in the ring is earlier */
} m2m_wheel_slot;

/* All zeros is an empty wheel at tick 0. */
typedef struct {
    uint64_t now;
    size_t count;
    uint64_t occupied[M2M_WHEEL_LEVELS]; /* a bit for each slot */
    m2m_wheel_slot slots[M2M_WHEEL_LEVELS][M2M_WHEEL_SLOTS];
} m2m_wheel;

static inline bool m2m_timer_pending(const m2m_timer *timer) {
    return timer->next != NULL;
}

/* Constant time. The timer must not be pending. A deadline in the past is due at once. */
void m2m_wheel_add(m2m_wheel *wheel, m2m_timer *timer, uint64_t deadline);
/* Constant time. The timer must be pending. */
void m2m_wheel_cancel(m2m_wheel *wheel, m2m_timer *timer);
/* Removes a timer that is due at `now`, or gives NULL: earliest first, then first added. */
m2m_timer *m2m_wheel_pop(m2m_wheel *wheel, uint64_t now);
/* When to pop next: the earliest deadline, or at worst that of a timer since cancelled. The wheel
 * must not be empty. */
uint64_t m2m_wheel_next(const m2m_wheel *wheel);

#endif
