#include "util/json.h"

#include "util/escape.h"

#include <inttypes.h>
#include <math.h>

static void put_quoted(FILE *out, const char *text)
{
    fputc('"', out);
    while (*text) {
        uint32_t point = 0;
        size_t length = escape_decode(text, &point);

        if (length == 0)
            fprintf(out, "\\udc%02x", (uint8_t)*text);
        else if (point == '"' || point == '\\')
            fprintf(out, "\\%c", *text);
        else if (escape_printable_length(text) == 0)
            fprintf(out, "\\u%04" PRIx32, point);
        else
            fwrite(text, 1, length, out);
        text += length ? length : 1;
    }
    fputc('"', out);
}

static void begin_value(struct json *json, const char *key)
{
    if (json->needs_comma)
        fputc(',', json->out);
    if (key) {
        put_quoted(json->out, key);
        fputc(':', json->out);
    }
}

static void end_value(struct json *json)
{
    json->needs_comma = json->depth > 0;
    if (json->depth == 0)
        fputc('\n', json->out);
}

static void open_bracket(struct json *json, const char *key, char bracket)
{
    begin_value(json, key);
    fputc(bracket, json->out);
    json->depth++;
    json->needs_comma = false;
}

static void close_bracket(struct json *json, char bracket)
{
    fputc(bracket, json->out);
    json->depth--;
    end_value(json);
}

void json_begin_object(struct json *json, const char *key)
{
    open_bracket(json, key, '{');
}

void json_end_object(struct json *json)
{
    close_bracket(json, '}');
}

void json_begin_array(struct json *json, const char *key)
{
    open_bracket(json, key, '[');
}

void json_end_array(struct json *json)
{
    close_bracket(json, ']');
}

void json_string(struct json *json, const char *key, const char *value)
{
    begin_value(json, key);
    if (value)
        put_quoted(json->out, value);
    else
        fputs("null", json->out);
    end_value(json);
}

void json_uint(struct json *json, const char *key, uint64_t value)
{
    begin_value(json, key);
    fprintf(json->out, "%" PRIu64, value);
    end_value(json);
}

void json_double(struct json *json, const char *key, double value)
{
    begin_value(json, key);
    if (isfinite(value))
        fprintf(json->out, "%.9g", value);
    else
        fputs("null", json->out);
    end_value(json);
}

void json_bool(struct json *json, const char *key, bool value)
{
    begin_value(json, key);
    fputs(value ? "true" : "false", json->out);
    end_value(json);
}
