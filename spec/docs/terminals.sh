# A reader's terminals, for a script that examples_spec.lua writes. It runs in a network namespace of its
# own, with $HOME as its folder. Each function takes a command, and then texts that it must print.

set -o pipefail
PATH=$PATH:/usr/sbin ip link set lo up || exit
printf '%s\n' fail-with-body silent show-error 'noproxy = "*"' >~/.curlrc
PATIENCE=20
started=()

give_up() {
    printf '%s\n$ %s\n%s\n' "$1" "$2" "$(<"$3")" >&2
    for pid in "${started[@]}"; do printf '\nMeanwhile, $ %s\n%s\n' "$(<~/.line$pid)" "$(<~/.log$pid)" >&2; done
    exit 1
}

has_printed() {
    local output text
    output=$(tr -s '\t ' ' ' <"$1")
    for text in "${@:2}"; do [[ $output == *"$text"* ]] || return; done
}

has_complained() { grep -Eq '^m2m: |^[^ ]+ ERROR ' "$1"; }

family() {
    local child
    echo "$1"
    for child in $(cat /proc/"$1"/task/*/children 2>/dev/null); do family "$child"; done
}

is_busy() {
    local pid state
    for pid in $(family "$1"); do
        read -r _ _ state _ 2>/dev/null </proc/"$pid"/stat && [[ $state == [RD] ]] && return
    done
    false
}

# A test types faster than a reader, so a command may be tried again until what it needs is ready.
run() {
    local deadline=$((SECONDS + PATIENCE))
    until eval "$1" >~/.log 2>&1 && has_printed ~/.log "${@:2}"; do
        ((${#started[@]} > 0 && SECONDS < deadline)) || give_up "It failed${2:+, or did not print: ${*:2}}" "$1" ~/.log
        sleep 0.1
    done
    ! has_complained ~/.log || give_up "It logged an error" "$1" ~/.log
}

# Leaves a command running, once it has nothing more to do.
start() {
    local deadline=$((SECONDS + PATIENCE)) calm=0
    (exec >~/.log$BASHPID 2>&1; eval "${1%&}") &
    started+=($!)
    echo "$1" >~/.line$!
    until ((calm >= 3)) && has_printed ~/.log$! "${@:2}"; do
        ((SECONDS < deadline)) || give_up "It never settled${2:+, or did not print: ${*:2}}" "$1" ~/.log$!
        sleep 0.02
        if is_busy $!; then calm=0; else calm=$((calm + 1)); fi
    done
}

end_all() {
    local pid
    for pid in "${started[@]}"; do
        kill -KILL $(family "$pid")
        wait "$pid"
    done 2>/dev/null
    started=()
}

# All that was started must still be running, with no error in its log.
close_terminals() {
    local pid
    for pid in "${started[@]}"; do
        kill -0 "$pid" 2>/dev/null || give_up "It ended" "$(<~/.line$pid)" ~/.log$pid
        ! has_complained ~/.log$pid || give_up "It logged an error" "$(<~/.line$pid)" ~/.log$pid
    done
    end_all
}

trap end_all EXIT
