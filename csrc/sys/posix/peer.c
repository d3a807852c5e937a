/* Peers of datagram sockets. As a string, a peer is its socket address, and then the packet info
 * that makes an answer leave from the address that was asked, if the socket has several. */
#include "posix.h"

#include <arpa/inet.h>
#include <net/if.h>
#include <stdlib.h>

enum { MAPPED_AT = 12 }; /* where an IPv4 address stands in its IPv6 form */

static void set_source(struct msghdr *header, const void *info, size_t size) {
    bool is_v4 = size == sizeof(struct in_pktinfo);
    struct cmsghdr *control = memset(header->msg_control, 0, CMSG_SPACE(size));
    control->cmsg_level = is_v4 ? IPPROTO_IP : IPPROTO_IPV6;
    control->cmsg_type = is_v4 ? IP_PKTINFO : IPV6_PKTINFO;
    control->cmsg_len = CMSG_LEN(size);
    memcpy(CMSG_DATA(control), info, size);
    header->msg_controllen = CMSG_SPACE(size);
}

static bool find_control(struct msghdr *header, int level, int type, void *info, size_t size) {
    for (struct cmsghdr *at = CMSG_FIRSTHDR(header); at; at = CMSG_NXTHDR(header, at)) {
        if (at->cmsg_level == level && at->cmsg_type == type) {
            memcpy(info, CMSG_DATA(at), size);
            return true;
        }
    }
    return false;
}

void m2m_turn_around(struct msghdr *header) {
    struct in_pktinfo v4;
    struct in6_pktinfo v6;
    /* An IPv4 datagram on an IPv6 socket has both. Only this one is right after a broadcast. */
    if (find_control(header, IPPROTO_IP, IP_PKTINFO, &v4, sizeof v4)) {
        set_source(header, &(struct in_pktinfo){.ipi_spec_dst = v4.ipi_spec_dst}, sizeof v4);
    } else if (find_control(header, IPPROTO_IPV6, IPV6_PKTINFO, &v6, sizeof v6) &&
               !IN6_IS_ADDR_MULTICAST(&v6.ipi6_addr)) {
        v6.ipi6_ifindex = IN6_IS_ADDR_LINKLOCAL(&v6.ipi6_addr) ? v6.ipi6_ifindex : 0;
        set_source(header, &v6, sizeof v6);
    } else {
        header->msg_controllen = 0;
    }
}

void m2m_push_peer(lua_State *L, const struct msghdr *header) {
    uint8_t packed[sizeof(m2m_peer)];
    uint8_t *end = m2m_put_slice(packed, (m2m_slice){header->msg_name, header->msg_namelen});
    const struct cmsghdr *control = CMSG_FIRSTHDR(header);
    if (control) {
        end = m2m_put_slice(end, (m2m_slice){CMSG_DATA(control), control->cmsg_len - CMSG_LEN(0)});
    }
    m2m_push_bytes(L, packed, (size_t)(end - packed));
}

void m2m_check_peer(lua_State *L, int index, m2m_peer *peer, struct msghdr *header) {
    m2m_slice packed = m2m_check_slice(L, index);
    luaL_argcheck(L, packed.size >= sizeof peer->address.v4, index, "not a peer");
    memcpy(&peer->address, packed.bytes, sizeof peer->address.v4);
    size_t size =
        peer->address.any.sa_family == AF_INET ? sizeof peer->address.v4 : sizeof peer->address.v6;
    luaL_argcheck(L, packed.size - size <= sizeof(struct in6_pktinfo), index, "not a peer");
    header->msg_name = memcpy(&peer->address, packed.bytes, size);
    header->msg_namelen = (socklen_t)size;
    header->msg_control = peer->control;
    header->msg_controllen = 0;
    if (packed.size > size) {
        set_source(header, packed.bytes + size, packed.size - size);
    }
}

/* An interface's name or number. Returns 0 for anything else. */
static uint32_t parse_zone(const char *zone) {
    size_t digits = strspn(zone, "0123456789");
    bool is_number = digits <= 9 && !zone[digits];
    return is_number ? (uint32_t)strtoul(zone, NULL, 10) : if_nametoindex(zone);
}

static bool parse_v6(const char *text, struct sockaddr_in6 *address) {
    char host[INET6_ADDRSTRLEN] = "";
    size_t size = strcspn(text, "%");
    if (size >= sizeof host) {
        return false;
    }
    memcpy(host, text, size);
    uint32_t zone = text[size] ? parse_zone(text + size + 1) : 0;
    if ((text[size] && !zone) || inet_pton(AF_INET6, host, &address->sin6_addr) != 1) {
        return false;
    }
    /* An answer from any other address comes with no zone, and must be from the same peer. */
    if (IN6_IS_ADDR_LINKLOCAL(&address->sin6_addr) || IN6_IS_ADDR_MULTICAST(&address->sin6_addr)) {
        address->sin6_scope_id = zone;
    }
    return true;
}

/* peer(host, port, source) gives a peer, or nil unless the host is an IP address. For IPv4, the
 * optional source is which of our addresses to send from, and so picks a broadcast's interface. */
int m2m_peer_of(lua_State *L) {
    const char *host = luaL_checkstring(L, 1);
    in_port_t port = htons((uint16_t)m2m_check_range(L, 2, 0, UINT16_MAX));
    struct sockaddr_in v4 = {.sin_family = AF_INET, .sin_port = port};
    struct sockaddr_in6 v6 = {.sin6_family = AF_INET6, .sin6_port = port};
    bool is_v6 = parse_v6(host, &v6);
    if (is_v6 && !IN6_IS_ADDR_V4MAPPED(&v6.sin6_addr)) {
        lua_pushlstring(L, (const char *)&v6, sizeof v6);
        return 1;
    }
    memcpy(&v4.sin_addr, v6.sin6_addr.s6_addr + MAPPED_AT, sizeof v4.sin_addr);
    if (is_v6 || inet_pton(AF_INET, host, &v4.sin_addr) == 1) {
        struct in_pktinfo source = {0};
        bool has_source = inet_pton(AF_INET, luaL_optstring(L, 3, ""), &source.ipi_spec_dst) == 1;
        lua_pushlstring(L, (const char *)&v4, sizeof v4);
        lua_pushlstring(L, (const char *)&source, has_source ? sizeof source : 0);
        lua_concat(L, 2);
    } else {
        luaL_pushfail(L);
    }
    return 1;
}

/* peer_name(peer) gives its IP address and port. */
int m2m_peer_name(lua_State *L) {
    char host[INET6_ADDRSTRLEN];
    char zone[IF_NAMESIZE];
    m2m_peer peer = {0};
    struct msghdr header;
    m2m_check_peer(L, 1, &peer, &header);
    const struct sockaddr_in6 *v6 = &peer.address.v6;
    if (peer.address.any.sa_family == AF_INET) {
        lua_pushstring(L, inet_ntop(AF_INET, &peer.address.v4.sin_addr, host, sizeof host));
    } else if (IN6_IS_ADDR_V4MAPPED(&v6->sin6_addr)) {
        lua_pushstring(L, inet_ntop(AF_INET, v6->sin6_addr.s6_addr + MAPPED_AT, host, sizeof host));
    } else {
        bool zoned = v6->sin6_scope_id && if_indextoname(v6->sin6_scope_id, zone);
        inet_ntop(AF_INET6, &v6->sin6_addr, host, sizeof host);
        lua_pushfstring(L, "%s%s%s", host, zoned ? "%" : "", zoned ? zone : "");
    }
    lua_pushinteger(L, ntohs(peer.address.v4.sin_port)); /* at the same place in both families */
    return 2;
}
