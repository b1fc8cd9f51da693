/* The helpers that turn any bytes into text, and text back into values. */
#include "tests/support/test.h"
#include "util/json.h"
#include "util/suggest.h"
#include "util/uuid.h"

#include <math.h>
#include <stdlib.h>

static void json_nests_and_separates(void **state)
{
    char *text;
    size_t length;
    struct json json = {.out = open_memstream(&text, &length)};

    (void)state;
    json_begin_object(&json, NULL);
    json_begin_array(&json, "a");
    json_uint(&json, NULL, UINT64_MAX);
    json_uint(&json, NULL, 0);
    json_begin_object(&json, NULL);
    json_end_object(&json);
    json_end_array(&json);
    json_double(&json, "b", NAN);
    json_end_object(&json);
    json_bool(&json, NULL, true);
    fclose(json.out);
    assert_string_equal(text, "{\"a\":[18446744073709551615,0,{}],\"b\":null}\ntrue\n");
    free(text);
}

static void assert_quoted(const char *value, const char *expected)
{
    char *text;
    size_t length;
    struct json json = {.out = open_memstream(&text, &length)};

    json_string(&json, NULL, value);
    fclose(json.out);
    assert_string_equal(text, expected);
    free(text);
}

static void json_keeps_every_byte(void **state)
{
    (void)state;
    assert_quoted("a\"\\\n\x7f", "\"a\\\"\\\\\\u000a\\u007f\"\n");
    assert_quoted("\xc3\xa9\xf0\x9f\x99\x82", "\"\xc3\xa9\xf0\x9f\x99\x82\"\n");
    assert_quoted("\xff\xc3", "\"\\udcff\\udcc3\"\n");
    assert_quoted("\xc0\xaf", "\"\\udcc0\\udcaf\"\n");            /* overlong */
    assert_quoted("\xed\xa0\x80", "\"\\udced\\udca0\\udc80\"\n"); /* a surrogate */
    assert_quoted("\xe2\x80\xa8", "\"\\u2028\"\n");
    assert_quoted(NULL, "null\n");
}

static const char *suggest(const char *typed)
{
    static const char *const words[] = {"mount", "umount", "stats", "foreground", "ro"};
    struct suggestion suggestion = {.typed = typed};

    for (size_t i = 0; i < sizeof(words) / sizeof(*words); i++)
        suggestion_offer(&suggestion, words[i]);
    return suggestion.best ? suggestion.best : "";
}

static void suggestions_are_near(void **state)
{
    (void)state;
    assert_string_equal(suggest("moutn"), "mount");
    assert_string_equal(suggest("unmount"), "umount");
    assert_string_equal(suggest("status"), "stats");
    assert_string_equal(suggest("fore=1"), "foreground");
    assert_string_equal(suggest("banana"), "");
    assert_string_equal(suggest(""), "");
    assert_string_equal(suggest("mountmountmountmountmountmountmountmountmount"), "");
}

static void uuids_round_trip(void **state)
{
    char text[UUID_TEXT_SIZE];
    uint8_t uuid[UUID_SIZE];

    (void)state;
    assert_true(uuid_from_text("00112233445566778899AABBCCDDEEFF", uuid));
    assert_string_equal(uuid_to_text(text, uuid), "00112233-4455-6677-8899-aabbccddeeff");
    assert_true(uuid_from_text(text, uuid));
    assert_int_equal(uuid[15], 0xff);
    assert_false(uuid_from_text("", uuid));
    assert_false(uuid_from_text("00112233-", uuid));
    assert_false(uuid_from_text("00112233-4455-6677-8899-aabbccddeeff0", uuid));
    assert_false(uuid_from_text("00112233-4455-6677-8899-aabbccddeefg", uuid));
}

int main(void)
{
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(json_nests_and_separates),
        cmocka_unit_test(json_keeps_every_byte),
        cmocka_unit_test(suggestions_are_near),
        cmocka_unit_test(uuids_round_trip),
    };

    return cmocka_run_group_tests(tests, NULL, NULL);
}
