/* The text of --help, made from the verbs' own descriptions. */
#ifndef CLI_HELP_H
#define CLI_HELP_H

#include "cli/common/verb.h"

#include <stdio.h>

void help_overview(FILE *out);
void help_verb(const struct verb *verb);

#endif
