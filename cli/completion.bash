# Bash completion for pagerfs. Verbs and options are read from --help, so they are never stale.

_pagerfs_offer() {
    mapfile -t COMPREPLY < <(compgen -W "$1" -- "$cur")
}

_pagerfs_mount_options() {
    local before=${cur%"${cur##*,}"} cur=${cur##*,}

    _pagerfs_offer 'cache= flush= index= dax=inode dax=always dax=never passthrough compress nopool
        ro rw blkdev idmap noidmap allow_other noatime strictatime nodev noexec nosuid sync dirsync'
    COMPREPLY=("${COMPREPLY[@]/#/$before}")
    # Readline replaces only what follows the last "=".
    [[ $before$cur != *=* ]] || COMPREPLY=("${COMPREPLY[@]#"${words[cword]%=*}="}")
    compopt -o nospace 2>/dev/null
}

_pagerfs_volume() {
    local name

    _filedir -d
    while IFS= read -r name; do
        [[ ! -b $name ]] || COMPREPLY+=("$name")
    done < <(compgen -f -- "$cur")
}

# The names of the snapshots of a mount, quoted. Listing the shelf costs less than the verb does.
_pagerfs_snapshot() {
    local shelf=${1/#\~/$HOME}/.pagerfs/snapshots/ name

    while IFS= read -r name; do
        printf -v name %q "${name#"$shelf"}"
        [[ $name != "$cur"* ]] || COMPREPLY+=("$name")
    done < <(compgen -d -- "$shelf" | grep -v '/\.\.\?$')
}

# The arguments are the verb, and the operands so far.
_pagerfs_operand() {
    case $1:$(($# - 1)) in
    snapshot:0) _pagerfs_offer 'create list delete diff rollback' ;;
    snapshot:1) _pagerfs_volume ;;
    snapshot:*) [[ $2:$# != @(delete:3|diff:[34]) ]] || _pagerfs_snapshot "$3" ;;
    send:0 | receive:0) _filedir -d ;;
    send:1) _pagerfs_snapshot "$2" ;;
    inspect:1) _pagerfs_offer 'super segments journal tree file' ;;
    hint:0) _pagerfs_offer 'willneed dontneed alwaysneed' ;;
    mount:1 | extract:1) _filedir -d ;;
    mkfs:* | mount:* | umount:* | fsck:* | grow:* | shrink:* | upgrade:* | stats:* | scrub:* | extract:*) _pagerfs_volume ;;
    *) _filedir ;;
    esac
}

# shellcheck disable=SC2034 # the helpers of bash-completion use these variables
_pagerfs() {
    local cur prev words cword help i operands=()
    _init_completion -n = || return
    local verb=${words[1]}

    if ((cword == 1)) || [[ $verb == help ]]; then
        _pagerfs_offer "$("$1" --help | sed -n '/^Verbs:/,/^$/s/^  \([a-z]*\) .*/\1/p')
            --help --version"
        return
    fi
    help=$("$1" "$verb" --help 2>/dev/null | sed -n '/^Options:/,/^$/p')
    for ((i = 2; i < cword; i++)); do
        if [[ $verb == txn && ${words[i]} == -- ]]; then
            _command_offset "$((i + 1))"
            return
        elif [[ $verb == run && ${words[i]} != -* ]]; then
            _command_offset "$i"
            return
        elif [[ ${words[i]} != -* ]]; then
            operands+=("${words[i]}")
        elif [[ $help =~ " ${words[i]}"(, --[a-z-]+)?\ [A-Z] ]]; then
            ((++i)) # the option's value
        fi
    done

    if [[ $verb == mount && ($prev == -o || $prev == --options) ]]; then
        _pagerfs_mount_options
    elif [[ $prev == --log-device ]]; then
        _filedir
    elif [[ $prev == --from ]]; then
        ((${#operands[@]} == 0)) || _pagerfs_snapshot "${operands[0]}"
    elif [[ $prev == --index ]]; then
        _filedir -d
    elif ((i > cword)); then
        return
    elif [[ $verb == attr && $cur == [+-]* && $cur != --* ]]; then
        _pagerfs_offer '+dax -dax +atomic -atomic +compress -compress'
    elif [[ $verb == txn && $cur == -* ]] && ((${#operands[@]} > 0)); then
        _pagerfs_offer --
    elif [[ $cur == -* ]]; then
        _pagerfs_offer "$(sed -n 's/^  ....\(--[a-z-]*\).*/\1/p' <<<"$help")"
    elif [[ $verb == run ]]; then
        _command_offset "$cword"
    else
        _pagerfs_operand "$verb" "${operands[@]}"
    fi
} && complete -F _pagerfs pagerfs
