#!/bin/busybox sh
# shellcheck shell=dash
# The first process of the machine that arm64.sh starts. The kernel's command line gives $OPS.
/bin/busybox --install -s /bin
export PATH=/bin
mount -t proc proc /proc
mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
while read -r module; do
    insmod "/modules/$module"
done </modules/order
mount -t ext4 /dev/vda /disk

volume=/disk/from-guest
steps=$((OPS / 4))
failed=0

try() {
    if "$@" >/tmp/said 2>&1; then
        echo "ok: $*"
    else
        echo "FAILED: $*"
        tail -n 15 /tmp/said
        failed=$((failed + 1))
    fi
}

# Microseconds for which a task has waited for memory.
stall_time() {
    sed -n 's/^some.*total=//p' /proc/pressure/memory
}

# Takes a seed and mount options. What was written is checked again from the disk.
exercise() {
    try pagerfs mount -o "$2" $volume /mnt
    try churn tail "/mnt/tail$1"
    try churn run /mnt "$1" $steps
    try fsx -q -N "$OPS" -S "$1" -P /tmp "/mnt/fsx$1"
    sha256sum "/mnt/fsx$1" >/tmp/sum
    try pagerfs umount /mnt
    try pagerfs mount $volume /mnt
    try churn check /mnt "$1" $steps
    try sha256sum -c /tmp/sum
    try pagerfs umount /mnt
}

under_pressure() {
    local before hog

    # The hog leaves less room than its file needs, so the kernel reclaims all the while.
    dd if=/dev/zero of=/disk/ballast bs=1M count=160 conv=fsync 2>/dev/null
    before=$(stall_time)
    churn hog /disk/ballast $(($(awk '/MemAvailable/ { print $2 }' /proc/meminfo) / 1024 - 90)) &
    hog=$!
    "$@"
    try kill $hog
    wait $hog
    try test $(($(stall_time) - before)) -gt 1000000
}

# With no direct mappings, the shim must still make a passthrough mapping's msync reach the daemon.
run_falls_back() {
    pagerfs run churn tail /mnt/tail3 2>/tmp/notice &&
        grep 'without direct mappings.*4 KiB pages' /tmp/notice &&
        pagerfs stats --json /mnt >/tmp/stats &&
        grep -q '"passthrough_opens":1,' /tmp/stats &&
        grep -q '"direct_maps":0,"syncs":1,' /tmp/stats
}

# An abort drops whole host pages from the kernel's cache, and must undo only its own bytes.
abort_spares_neighbours() {
    cp /bin/busybox /mnt/aborted && sync /mnt/aborted &&
        ! pagerfs txn /mnt/aborted -- sh -c \
            'dd if=/dev/zero of=/mnt/aborted bs=4k seek=5 count=1 conv=notrunc; touch /tmp/ran; false' &&
        test -e /tmp/ran && cmp /bin/busybox /mnt/aborted
}

uname -srm
try grep -q '^KernelPageSize: *16 kB' /proc/self/smaps
for program in /tests/*; do
    try env TMPDIR=/disk STEPS=200 "$program"
done
try pagerfs mkfs --size 128M $volume

under_pressure exercise 1 cache=16M
exercise 2 passthrough,cache=16M
try pagerfs mount -o passthrough $volume /mnt
try run_falls_back
try cp /bin/busybox /mnt/copy
try pagerfs umount /mnt
try pagerfs fsck -n --data $volume

try pagerfs mount /disk/from-host /mnt
try cmp /bin/busybox /mnt/sample
try abort_spares_neighbours
try cp /bin/busybox /mnt/copy
try pagerfs umount /mnt
try pagerfs fsck -n --data /disk/from-host

try umount /disk
echo "guest: $failed failed"
poweroff -f
