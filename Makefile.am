# One Makefile for the whole tree. Each folder lists its files in its own Module.am.
ACLOCAL_AMFLAGS = -I m4

STANDARD = -std=gnu23
WARNINGS = -Wall -Wextra -Wshadow -Wformat=2 -Wundef -Wvla -Wwrite-strings \
	-Wstrict-prototypes -Wmissing-prototypes $(WERROR)
AM_CPPFLAGS = -include config.h -I$(top_srcdir) $(FUSE_CFLAGS) $(LMDB_CFLAGS) $(ZLIB_CFLAGS) \
	$(XXHASH_CFLAGS) $(CMOCKA_CFLAGS)
AM_CFLAGS = $(STANDARD) -pthread $(WARNINGS) $(SANITIZE)
AM_LDFLAGS = -pthread $(SANITIZE)

# What a program needs to link each layer, with everything below it.
UTIL_LIBS = util/libutil.la $(XXHASH_LIBS)
PAGER_LIBS = pager/libcore.la $(UTIL_LIBS)
JOURNAL_LIBS = journal/libjournal.a $(UTIL_LIBS) $(LMDB_LIBS) $(ZLIB_LIBS) $(BLKID_LIBS)
FS_LIBS = fs/libfs.a pager/libcore.la $(JOURNAL_LIBS)

bin_PROGRAMS =
check_LIBRARIES =
check_PROGRAMS =
dist_man_MANS =
lib_LTLIBRARIES =
noinst_LIBRARIES =
noinst_LTLIBRARIES =
noinst_PROGRAMS =
pkginclude_HEADERS =
pkgconfigdir = $(libdir)/pkgconfig
pkgconfig_DATA =
CLEANFILES =
EXTRA_DIST = .ci .clang-format .clang-tidy .flake8 CONTRIBUTING.md LICENSE autogen.sh debian \
	docs examples/demo.sh run.sh
TESTS =

include util/Module.am
include pager/Module.am
include journal/Module.am
include fs/Module.am
include client/Module.am
include cli/Module.am
include examples/Module.am
include man/Module.am
include tests/Module.am

# Builds the Debian package from the tarball, and leaves it here.
.PHONY: deb
deb: dist
	rm -rf build-deb && mkdir build-deb && tar -C build-deb -xf $(distdir).tar.gz
	cd build-deb/$(distdir) && MAKEFLAGS= dpkg-buildpackage --build=binary --no-sign
	mv build-deb/$(PACKAGE)_*.deb . && rm -rf build-deb
