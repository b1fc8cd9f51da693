AC_INIT([pagerfs], [0.1.0])
AC_CONFIG_SRCDIR([fs/fs.h])
AC_CONFIG_AUX_DIR([build-aux])
AC_CONFIG_MACRO_DIR([m4])
AC_CONFIG_HEADERS([config.h])
AM_INIT_AUTOMAKE([foreign subdir-objects -Wall tar-ustar])
AM_SILENT_RULES([yes])

AC_PROG_CC
AC_USE_SYSTEM_EXTENSIONS
AC_SYS_LARGEFILE

# Cross compilers lag behind, so one of those need only know C23.
AC_MSG_CHECKING([whether $CC is new enough])
AS_IF([test "$cross_compiling" = yes], [least_gcc=14], [least_gcc=16])
given_cflags=$CFLAGS
CFLAGS="$CFLAGS -std=gnu23"
AC_COMPILE_IFELSE([AC_LANG_SOURCE([[static_assert(__GNUC__ >= $least_gcc);]])],
  [AC_MSG_RESULT([yes])],
  [AC_MSG_RESULT([no])
   AC_MSG_ERROR([pagerfs is written in C23, and needs GCC $least_gcc or later: name one with CC=])])
CFLAGS=$given_cflags

AR_FLAGS=cr
AC_SUBST([ARFLAGS], [cr])
AM_PROG_AR
AC_PROG_LN_S
LT_INIT([disable-static])

PKG_CHECK_MODULES([FUSE], [fuse3 >= 3.14])
PKG_CHECK_MODULES([LMDB], [lmdb])
PKG_CHECK_MODULES([BLKID], [blkid])
PKG_CHECK_MODULES([ZLIB], [zlib])
PKG_CHECK_MODULES([XXHASH], [libxxhash >= 0.8])
PKG_CHECK_MODULES([CMOCKA], [cmocka], [], [AC_MSG_WARN([cmocka is missing: make check will fail])])
AC_CHECK_HEADER([bsd/sys/tree.h], [], [AC_MSG_ERROR([bsd/sys/tree.h is missing: install libbsd-dev])])
AC_CHECK_HEADER([uthash.h], [], [AC_MSG_ERROR([uthash.h is missing: install uthash-dev])])
AC_CHECK_HEADER([xxh_x86dispatch.h],
  [AC_CHECK_LIB([xxhash], [XXH3_64bits_withSeed_dispatch],
    [AC_DEFINE([HAVE_XXH_DISPATCH], [1], [xxHash picks its vector unit at run time.])])])

AC_DEFINE([HASH_NONFATAL_OOM], [1], [uthash reports a failed allocation, and does not exit.])

AC_ARG_ENABLE([werror], [AS_HELP_STRING([--enable-werror], [treat compiler warnings as errors])])
AS_IF([test "$enable_werror" = yes], [WERROR=-Werror])
AC_SUBST([WERROR])

AC_ARG_WITH([sanitizer],
  [AS_HELP_STRING([--with-sanitizer=LIST], [build with -fsanitize=LIST, such as address,undefined or thread])])
AS_IF([test -n "$with_sanitizer" && test "$with_sanitizer" != no],
  [SANITIZE="-fsanitize=$with_sanitizer -fno-sanitize-recover=all -fno-omit-frame-pointer"])
AC_SUBST([SANITIZE])
AM_CONDITIONAL([THREAD_SANITIZER], [test "$with_sanitizer" = thread])

AC_ARG_ENABLE([invariants],
  [AS_HELP_STRING([--enable-invariants], [check invariants at run time @<:@on with a sanitizer@:>@])],
  [], [enable_invariants=${SANITIZE:+yes}])
AS_IF([test "$enable_invariants" = yes],
  [AC_DEFINE([CHECK_INVARIANTS], [1], [INVARIANT evaluates its condition.])])

AC_ARG_WITH([helperdir],
  [AS_HELP_STRING([--with-helperdir=DIR], [where mount.pagerfs and its kin go; mount(8) looks only in /sbin @<:@SBINDIR@:>@])],
  [], [with_helperdir='${sbindir}'])
AC_SUBST([helperdir], [$with_helperdir])

# Where `pagerfs run` looks for its shim. These variables nest two deep, and the prefix may be unset.
expand_dir() (
  test "$prefix" = NONE && prefix=$ac_default_prefix
  test "$exec_prefix" = NONE && exec_prefix=$prefix
  eval "dir=\"$[]1\"" && eval "echo \"$dir\""
)
shim_dir=$(expand_dir "$libdir")/$PACKAGE
AC_DEFINE_UNQUOTED([SHIM_DIR], ["$shim_dir"], [Where the preload shim is installed.])
shim_from_bin=$(realpath -ms --relative-to="$(expand_dir "$bindir")" "$shim_dir")
AC_DEFINE_UNQUOTED([SHIM_DIR_FROM_BIN], ["$shim_from_bin"], [The same, from the directory of the command.])

AC_CONFIG_FILES([Makefile])
AC_CONFIG_FILES([client/pagerfs.pc])
AC_CONFIG_FILES([pager/pagerfs-pager.pc])
AC_OUTPUT
