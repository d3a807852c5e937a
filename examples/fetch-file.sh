#!/bin/sh
# Fetches a file that a device shares, through the fleet server's API. It needs curl and jq.
#   fetch-file.sh http://127.0.0.1:8080/api/v1 DEVICE PATH OUTPUT [growing]
# It sends $M2M_FLEET_TOKEN if that is set, and waits for a device that is away.
set -eu
api=${1:?the address of the API} device=${2:?the device} path=${3:?its file} output=${4:?the output} mode=${5:-}
trap 'rm -f "$output.part"' EXIT

# The token goes by standard input, where other users cannot see it.
call() {
    echo "${M2M_FLEET_TOKEN:+Authorization: Bearer $M2M_FLEET_TOKEN}" | curl -sS --fail-with-body -H @- "$@"
}
field() { printf %s "$1" | jq -r "$2"; }
fail() { echo "$1" >&2; exit 1; }

# Queues @sys.files.read with the path and these arguments, and prints the command's id.
ask() {
    body=$(jq -nc --arg path "$path" --arg mode "$mode" --argjson more "$1" \
        '{path: "@sys.files.read", body: ({path: $path, growing: ($mode == "growing")} + $more)}')
    command=$(call "$api/devices/$device/commands" -d "$body") || fail "$command"
    field "$command" .id
}

# Waits for a command, and adds its data to the output. It leaves its result in $part.
save() {
    while :; do
        command=$(call "$api/commands/$1") || fail "$command"
        case $(field "$command" .state) in
            done) break ;;
            queued | sent) sleep 0.2 ;;
            *) fail "$(field "$command" .reason)" ;;
        esac
    done
    part=$(field "$command" .result)
    [ "$(field "$part" .offset)" -eq "$(wc -c <"$output.part")" ] || fail "the link has changed: start again"
    field "$part" .data | base64 -d >>"$output.part"
}

: >"$output.part"
id=$(ask '{}')
save "$id"
size=$(field "$part" .size) step=$(field "$part" '.next // .size')
version=$(field "$part" '.version | tojson')
[ "$size" -ge 0 ] && [ "$step" -ge $((size > 0)) ] || fail "the device's answer makes no sense"
# A device polls for commands at most once a second, so each poll should find several.
offset=$step
while [ "$offset" -lt "$size" ]; do
    ids="" stop=$((offset + 16 * step))
    while [ "$offset" -lt "$size" ] && [ "$offset" -lt "$stop" ]; do
        length=$((size - offset < step ? size - offset : step))
        ids="$ids $(ask "{\"offset\": $offset, \"length\": $length, \"version\": $version}")"
        offset=$((offset + length))
    done
    for id in $ids; do save "$id"; done
done
[ "$(field "$part" ".next // $size")" -ge "$size" ] || fail "the link has changed: start again"
mv "$output.part" "$output"
