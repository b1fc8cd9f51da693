#!/bin/bash
# Cross-builds pagerfs, and runs guest.sh on Debian's arm64 kernel with 16 KiB pages under QEMU.
# Run it from the build directory. FSX names xfstests' fsx, built for arm64, and CROSS_CC the compiler.
set -euo pipefail

source=$(cd "$(dirname "$0")/../.." && pwd)
native=$PWD/bin/pagerfs
work=$PWD/arm64
root=$work/root
triplet=aarch64-linux-gnu
compiler=${CROSS_CC:-$triplet-gcc}
least_gcc=14

host_packages=(qemu-system-arm cpio kmod)
guest_packages=(busybox-static libc6-dev libfuse3-dev liblmdb-dev zlib1g-dev libxxhash-dev
    libblkid-dev libbsd-dev uthash-dev libcmocka-dev)
unit_tests=(tests/pager/{cache,memfd,model}.test tests/journal/volume.test)
guest_modules=(virtio_mmio virtio_blk crc32c_generic ext4 fuse)

die() {
    echo "arm64.sh: $*" >&2
    exit 1
}

check_compiler() {
    local advice="set CROSS_CC to a GCC for arm64, of version $least_gcc or later" found version

    found=$(command -v "$compiler") || die "there is no $compiler: $advice"
    compiler=$(realpath --no-symlinks "$found")
    [[ $("$compiler" -dumpmachine) == aarch64-* ]] || die "$compiler is for another machine: $advice"
    version=$("$compiler" -dumpversion)
    ((${version%%.*} >= least_gcc)) || die "$compiler is version $version: $advice"
}

# An apt with lists and a state of its own, so that the host never hears of arm64.
guest_apt() {
    "$1" -qq -o APT::Architecture=arm64 -o APT::Architectures=arm64 -o APT::Sandbox::User=root \
        -o Dir::State="$work/apt" -o Dir::State::status="$work/apt/status" \
        -o Dir::Cache="$work/apt" -o Dir::Etc::SourceList="$work/apt/sources.list" \
        -o Dir::Etc::SourceParts=- "${@:2}"
}

unpack_packages() {
    local mirror kernel package link

    # shellcheck disable=SC2016
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)
    [[ $mirror ]] || die "apt knows no Debian mirror: run apt-get update"
    mkdir -p "$work"/apt/{lists,archives}/partial "$root" "$work/kernel"
    touch "$work/apt/status"
    printf 'deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] %s %s main\n' \
        "$mirror" bookworm "$mirror" bookworm-backports >"$work/apt/sources.list"
    guest_apt apt-get update
    guest_apt apt-get install -y --download-only --no-install-recommends "${guest_packages[@]}"
    for package in "$work"/apt/archives/*.deb; do
        dpkg -x "$package" "$root"
    done
    find "$root" -type l -lname '/*' | while read -r link; do
        ln -sfnr "$root$(readlink "$link")" "$link"
    done

    kernel=$(guest_apt apt-cache depends linux-image-arm64-16k | sed -n 's/.*Depends: //p')
    (cd "$work/apt" && guest_apt apt-get download "$kernel")
    dpkg -x "$work/apt/$kernel"_*.deb "$work/kernel"
    touch "$work/unpacked"
}

# Only Debian's own compilers look in the directories that Debian names after the machine.
cross_build() {
    local libraries=$root/usr/lib/$triplet

    PATH=$PATH:$(dirname "$compiler") # its ar and nm
    mkdir -p "$work/build"
    [[ -f $work/build/Makefile ]] || (
        cd "$work/build"
        PKG_CONFIG=pkg-config PKG_CONFIG_SYSROOT_DIR=$root PKG_CONFIG_LIBDIR=$libraries/pkgconfig \
            "$(realpath --relative-to=. "$source")/configure" --quiet \
            --host="$("$compiler" -dumpmachine)" CFLAGS=-O2 \
            CC="$compiler --sysroot=$root -B$libraries -isystem $root/usr/include/$triplet" \
            LDFLAGS="-Wl,-rpath-link,$libraries:$root/lib/$triplet"
    )
    make -C "$work/build" -s LIBTOOLFLAGS=--silent bin/pagerfs client/libpagerfs-shim.la \
        tests/pages/churn "${unit_tests[@]}"
}

# Adds a module to the guest's list, after those that it needs. One with no file is built in.
add_module() {
    local file needed

    file=$(find "$work/kernel" -name "${1//[-_]/[-_]}.ko.xz")
    [[ $file && ! -e $work/initrd/modules/$1 ]] || return 0
    for needed in $(modinfo -F depends "$file" | tr , ' '); do
        add_module "$needed"
    done
    xz -dc "$file" >"$work/initrd/modules/$1"
    echo "$1" >>"$work/initrd/modules/order"
}

make_initrd() {
    local top=$work/initrd module

    rm -rf "$top"
    mkdir -p "$top"/{bin,lib,modules,tests,client/.libs,dev,proc,sys,disk,mnt,tmp}
    cp "$root/bin/busybox" "$work"/build/{bin/pagerfs,tests/pages/churn} "$top/bin"
    cp "$work/build/client/.libs/libpagerfs-shim.so" "$top/client/.libs"
    (cd "$work/build" && cp "${unit_tests[@]}" "$top/tests")
    cp "$FSX" "$top/bin/fsx"
    cp "$source/tests/pages/guest.sh" "$top/init"
    cp "$root/lib/$triplet"/{ld-linux-aarch64.so.1,lib{c.so.6,pthread.so.0,gcc_s.so.1}} \
        "$root/lib/$triplet"/lib{fuse3.so.3,z.so.1} \
        "$root/usr/lib/$triplet"/lib{blkid.so.1,{cmocka,lmdb,xxhash}.so.0} "$top/lib"
    for module in "${guest_modules[@]}"; do
        add_module "$module"
    done
    (cd "$top" && find . | cpio --quiet -o -H newc) >"$work/initrd.cpio"
}

# Runs a command with the host's pagerfs mounted on $work/mnt.
on_volume() {
    local status=0

    mkdir -p "$work/mnt"
    "$native" mount "$1" "$work/mnt"
    "${@:2}" || status=$?
    "$native" umount "$work/mnt"
    return $status
}

make_disk() {
    rm -rf "$work/disk" "$work/disk.img"
    mkdir "$work/disk"
    "$native" mkfs --size 64M "$work/disk/from-host" >/dev/null
    on_volume "$work/disk/from-host" cp "$root/bin/busybox" "$work/mnt/sample"
    mke2fs -q -t ext4 -b 4096 -d "$work/disk" "$work/disk.img" 512M >/dev/null
}

run_guest() {
    timeout --foreground 3600 nice qemu-system-aarch64 -machine virt -cpu max,pauth=off,sve=off \
        -smp 1 -m 768 -nographic -nic none -no-reboot \
        -kernel "$work"/kernel/boot/vmlinuz-* -initrd "$work/initrd.cpio" \
        -drive "file=$work/disk.img,format=raw,if=none,id=disk,cache=unsafe" \
        -device virtio-blk-device,drive=disk \
        -append "console=ttyAMA0 quiet panic=-1 cryptomgr.notests OPS=${OPS:-2000}" \
        </dev/null | tee "$work/console.log"
    grep -q '^guest: 0 failed' "$work/console.log" || die "the guest's run failed"
}

check_volumes() {
    local name

    rm -r "$work"/disk/*
    for name in from-host from-guest; do
        debugfs -R "rdump $name $work/disk" "$work/disk.img" 2>/dev/null
        "$native" fsck -n --data "$work/disk/$name"
        on_volume "$work/disk/$name" cmp "$root/bin/busybox" "$work/mnt/copy"
    done
}

[[ -f ${FSX:-} ]] || die "set FSX to an arm64 build of xfstests' fsx"
check_compiler
"$source/run.sh" packages "${host_packages[@]}"
[[ -e $work/unpacked ]] || unpack_packages
cross_build
make_initrd
make_disk
run_guest
check_volumes
echo "arm64.sh: passed"
