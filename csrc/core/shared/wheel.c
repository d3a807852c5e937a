/* A hierarchical timer wheel. Think of a tick as a number in base 64: a timer's level is the
 * highest digit in which its deadline differs from now, and its slot is that digit. So every timer
 * of one level is due before any of the next, and a timer moves down when now enters its slot. */
#include "wheel.h"

typedef struct {
    unsigned level, slot;
} place;

static place place_of(const m2m_wheel *wheel, uint64_t deadline) {
    unsigned level = (unsigned)(63 - __builtin_clzll((deadline ^ wheel->now) | 1)) / M2M_WHEEL_BITS;
    return (place){level, (unsigned)(deadline >> level * M2M_WHEEL_BITS) % M2M_WHEEL_SLOTS};
}

static place first_occupied(const m2m_wheel *wheel) {
    unsigned level = 0;
    while (!wheel->occupied[level]) {
        level++;
    }
    return (place){level, (unsigned)__builtin_ctzll(wheel->occupied[level])};
}

static uint64_t start_of(const m2m_wheel *wheel, place at) {
    unsigned shift = at.level * M2M_WHEEL_BITS;
    return (wheel->now >> shift >> M2M_WHEEL_BITS << M2M_WHEEL_BITS | at.slot) << shift;
}

static void link_timer(m2m_wheel *wheel, m2m_timer *timer) {
    place at = place_of(wheel, timer->deadline);
    m2m_wheel_slot *slot = &wheel->slots[at.level][at.slot];
    if (!slot->first) {
        *slot = (m2m_wheel_slot){timer, timer->deadline};
        timer->next = timer->previous = timer;
        wheel->occupied[at.level] |= UINT64_C(1) << at.slot;
        return;
    }
    timer->next = slot->first;
    timer->previous = slot->first->previous;
    timer->previous->next = timer->next->previous = timer;
    slot->earliest = timer->deadline < slot->earliest ? timer->deadline : slot->earliest;
}

static void vacate(m2m_wheel *wheel, place at) {
    wheel->slots[at.level][at.slot].first = NULL;
    wheel->occupied[at.level] &= ~(UINT64_C(1) << at.slot);
}

static void move_down(m2m_wheel *wheel, place at) {
    m2m_timer *timer = wheel->slots[at.level][at.slot].first;
    timer->previous->next = NULL;
    vacate(wheel, at);
    while (timer) {
        m2m_timer *next = timer->next;
        link_timer(wheel, timer);
        timer = next;
    }
}

void m2m_wheel_add(m2m_wheel *wheel, m2m_timer *timer, uint64_t deadline) {
    deadline = deadline > M2M_WHEEL_END ? M2M_WHEEL_END : deadline;
    timer->deadline = deadline < wheel->now ? wheel->now : deadline;
    link_timer(wheel, timer);
    wheel->count++;
}

void m2m_wheel_cancel(m2m_wheel *wheel, m2m_timer *timer) {
    place at = place_of(wheel, timer->deadline);
    m2m_wheel_slot *slot = &wheel->slots[at.level][at.slot];
    if (timer->next == timer) {
        vacate(wheel, at);
    } else {
        timer->next->previous = timer->previous;
        timer->previous->next = timer->next;
        slot->first = slot->first == timer ? timer->next : slot->first;
    }
    timer->next = timer->previous = NULL;
    wheel->count--;
}

m2m_timer *m2m_wheel_pop(m2m_wheel *wheel, uint64_t now) {
    now = now > M2M_WHEEL_END ? M2M_WHEEL_END : now;
    while (wheel->count) {
        place at = first_occupied(wheel);
        uint64_t start = start_of(wheel, at);
        if (start > now) {
            break;
        }
        wheel->now = start;
        if (at.level == 0) {
            m2m_timer *due = wheel->slots[0][at.slot].first;
            m2m_wheel_cancel(wheel, due);
            return due;
        }
        move_down(wheel, at);
    }
    wheel->now = now > wheel->now ? now : wheel->now;
    return NULL;
}

uint64_t m2m_wheel_next(const m2m_wheel *wheel) {
    place at = first_occupied(wheel);
    return wheel->slots[at.level][at.slot].earliest;
}
