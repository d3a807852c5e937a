/* The allocator of a Lua state that we made: the host's own, under a limit. Code that cannot
 * survive a refusal is let past the limit, and borrows from malloc what the host will not give. */
#include "host.h"

#include <stdlib.h>

/* Comes just before a borrowed block. */
typedef union m2m_loan {
    union m2m_loan *next;
    max_align_t alignment;
} loan;

static void *borrow(m2m_account *account, size_t size) {
    loan *made = size < SIZE_MAX - sizeof *made ? malloc(sizeof *made + size) : NULL;
    if (!made) {
        return NULL;
    }
    made->next = account->loans;
    account->loans = made;
    return made + 1;
}

/* Returns the link to the block's loan, which is NULL if the block is not borrowed. */
static loan **find_loan(m2m_account *account, const void *block) {
    loan **link = &account->loans;
    while (*link && *link + 1 != block) {
        link = &(*link)->next;
    }
    return link;
}

static void release(m2m *agent, void *block, size_t size) {
    loan **link = find_loan(&agent->account, block);
    loan *repaid = *link;
    if (repaid) {
        *link = repaid->next;
        free(repaid);
    } else {
        agent->options.allocate(agent->options.context, block, size, 0);
    }
}

static void *resize(m2m *agent, void *block, size_t held, size_t size, bool must_succeed) {
    const m2m_options *options = &agent->options;
    bool is_hosts = block && !*find_loan(&agent->account, block);
    void *moved =
        options->allocate(options->context, is_hosts ? block : NULL, is_hosts ? held : 0, size);
    if (moved && is_hosts) {
        return moved;
    }
    if (!moved && must_succeed) {
        moved = borrow(&agent->account, size);
    }
    if (moved && block) {
        memcpy(moved, block, held < size ? held : size);
        release(agent, block, held);
    }
    return moved;
}

/* Lua collects its garbage when it is refused an object, but not when it is refused a buffer. So
 * objects stop an eighth short of the limit, and garbage never leaves buffers with nothing. */
static bool has_room(const m2m_account *account, size_t more, bool is_object) {
    size_t limit = account->limit - (is_object ? account->limit / 8 : 0);
    return more <= limit && account->used <= limit - more;
}

void *m2m_allocate(void *context, void *block, size_t old_size, size_t size) {
    m2m *agent = context;
    m2m_account *account = &agent->account;
    size_t held = block ? old_size : 0;
    if (!size) {
        if (block) {
            release(agent, block, held);
        }
        account->used -= held;
        return NULL;
    }
    bool must_succeed = account->is_shielded || agent->is_closing;
    bool is_object = !block && old_size >= LUA_TSTRING;
    if (size > held && !must_succeed && !has_room(account, size - held, is_object)) {
        return NULL;
    }
    void *resized = resize(agent, block, held, size, must_succeed);
    if (resized) {
        account->used += size - held;
    }
    return resized;
}
