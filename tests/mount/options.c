/* Mount options, and the sizes in them, as people type them. */
#include "fs/fuse/options.h"
#include "tests/support/test.h"
#include "util/macros.h"
#include "util/size.h"

#include <errno.h>
#include <string.h>

static uint64_t parsed(const char *text)
{
    uint64_t bytes;

    assert_ok(size_parse(text, &bytes, NULL));
    return bytes;
}

static struct mount_options options_of(const char *list)
{
    struct mount_options options;

    mount_options_init(&options);
    assert_ok(mount_options_parse(&options, list, NULL));
    return options;
}

static void sizes_are_read_in_any_spelling(void **state)
{
    static const char *const spellings[] = {"4G", "4g", "4GB", "4GiB", "4 gib", "4096M", "4.0G"};

    (void)state;
    for (size_t i = 0; i < ARRAY_COUNT(spellings); i++)
        assert_int_equal(parsed(spellings[i]), 4 * GIB);
    assert_int_equal(parsed("512"), 512);
    assert_int_equal(parsed("512B"), 512);
    assert_int_equal(parsed("1.5G"), 1536 * MIB);
    assert_int_equal(parsed(".1K"), 102);
    assert_int_equal(parsed("7.99999999999999999999999E"), INT64_MAX);
}

static void bad_sizes_are_refused(void **state)
{
    static const char *const bad[] = {"", "G", ".", "-1G", "4X", "4Gx", "1.5", "1e3", "0x10"};
    uint64_t bytes;

    (void)state;
    for (size_t i = 0; i < ARRAY_COUNT(bad); i++)
        assert_int_equal(size_parse(bad[i], &bytes, NULL), -EINVAL);
    assert_int_equal(size_parse("8E", &bytes, NULL), -ERANGE);
    assert_int_equal(size_parse("18446744073709551617", &bytes, NULL), -ERANGE);
}

static void sizes_are_shown_to_a_tenth(void **state)
{
    char text[SIZE_TEXT_SIZE];

    (void)state;
    assert_string_equal(size_format(text, 1023), "1023 B");
    assert_string_equal(size_format(text, 4 * KIB), "4 KiB");
    assert_string_equal(size_format(text, 1536 * MIB), "1.5 GiB");
    assert_string_equal(size_format(text, MIB - 1), "1 MiB");
    assert_string_equal(size_format(text, UINT64_MAX), "16 EiB");
}

static void options_fill_the_struct(void **state)
{
    struct mount_options options =
        options_of("cache=1.5G,flush=0.25,,compress, nopool,rw,ro,nosuid,noexec,noatime");

    (void)state;
    assert_int_equal(options.fs.cache_size, 1536 * MIB);
    assert_int_equal(options.fs.flush_ms, 250);
    assert_true(options.fs.compress && options.fs.no_pool && options.fs.no_atime);
    assert_true(options.fs.journal.read_only);
    assert_false(options.suid || options.exec || options.passthrough);
    assert_int_equal(options_of("flush=20ms").fs.flush_ms, 20);
    assert_false(options_of("defaults,nofail,_netdev,user=me,x-a.b=1,relatime").fs.no_atime);
}

static void passthrough_implies_dax_unless_told(void **state)
{
    (void)state;
    assert_int_equal(options_of("").dax, MOUNT_DAX_INODE);
    assert_int_equal(options_of("dax").dax, MOUNT_DAX_ALWAYS);
    assert_int_equal(options_of("passthrough").dax, MOUNT_DAX_ALWAYS);
    assert_int_equal(options_of("dax=inode,passthrough").dax, MOUNT_DAX_INODE);
    assert_int_equal(options_of("passthrough,dax=never").dax, MOUNT_DAX_NEVER);
}

static void bad_options_name_their_cause(void **state)
{
    static const char *const cases[][2] = {
        {"cache", "needs a size"},      {"cache=1K", "the least is 4 MiB"},
        {"cache=big", "'big' is not"},  {"flush=0", "from 0.001"},
        {"flush=nan", "from 0.001"},    {"flush=5m", "'5m' is not"},
        {"dax=yes", "always or never"}, {"compress=zlib", "takes no value"},
        {"ro=0", "takes no value"},     {"ro,cahce=1G", "unknown mount option 'cahce'"},
    };
    struct mount_options options = options_of("");
    struct error error;

    (void)state;
    for (size_t i = 0; i < ARRAY_COUNT(cases); i++) {
        assert_int_equal(mount_options_parse(&options, cases[i][0], &error), -EINVAL);
        if (!strstr(error.text, cases[i][1]))
            fail_msg("%s: %s", cases[i][0], error.text);
    }
    assert_string_equal(options.unknown, "cahce");
    options.sloppy = true;
    assert_ok(mount_options_parse(&options, "cahce=1G", NULL));
    assert_int_equal(mount_options_parse(&options, "cache=big", NULL), -EINVAL);
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(sizes_are_read_in_any_spelling),
        cmocka_unit_test(bad_sizes_are_refused),
        cmocka_unit_test(sizes_are_shown_to_a_tenth),
        cmocka_unit_test(options_fill_the_struct),
        cmocka_unit_test(passthrough_implies_dax_unless_told),
        cmocka_unit_test(bad_options_name_their_cause),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
