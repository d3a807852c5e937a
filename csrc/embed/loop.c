/* The functions that load scripts and drive the loop. */
#include "host.h"

/* The wait when there is no telling, as when memory is short: it neither spins nor stalls. */
enum { RETRY_MILLISECONDS = 100 };

static m2m_result load(m2m *agent, const char *function, const char *first, const char *second) {
    return m2m_submit(agent, &(m2m_request){.function = function,
                                            .first = m2m_string(first),
                                            .second = m2m_string(second),
                                            .needs_loop = true});
}

m2m_result m2m_load_file(m2m *agent, const char *path) {
    return load(agent, "load_file", path, NULL);
}

m2m_result m2m_load_string(m2m *agent, const char *source, const char *name) {
    return load(agent, "load_string", source, name);
}

int m2m_fd(m2m *agent) {
    m2m_request request = {.function = "fd"};
    return m2m_submit(agent, &request) == M2M_SUCCESS ? (int)request.result.integer : -1;
}

int m2m_timeout(m2m *agent) {
    if (agent && agent->depth) {
        return 0;
    }
    m2m_request request = {.function = "timeout"};
    bool is_known = m2m_submit(agent, &request) == M2M_SUCCESS;
    return is_known ? (int)request.result.integer : RETRY_MILLISECONDS;
}

m2m_result m2m_step(m2m *agent) {
    return m2m_submit(agent, &(m2m_request){.function = "step", .needs_loop = true});
}

m2m_result m2m_run(m2m *agent) {
    return m2m_submit(agent, &(m2m_request){.function = "run", .needs_loop = true});
}

m2m_result m2m_stop(m2m *agent) {
    return m2m_submit(agent, &(m2m_request){.function = "stop"});
}
