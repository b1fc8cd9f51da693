/* Running the user's command, for the verbs that take one. Failures print their own message. */
#ifndef CLI_COMMON_COMMAND_H
#define CLI_COMMON_COMMAND_H

/* As env and the shell have them, so that they stand apart from the command's own. */
#define EXIT_OUR_FAILURE 125
#define EXIT_CANNOT_RUN 126
#define EXIT_NOT_FOUND 127
#define EXIT_SIGNAL_BASE 128

/* Becomes the command. If it cannot, it returns the exit status. */
int command_exec(char **words);

/*
 * Runs the command as a child that cannot outlive this process, and passes signals on to it. Other
 * children that end meanwhile are reaped. Returns its exit status, as a shell would give it.
 *
 * Every signal is left blocked, so that the caller can act on that status and report it.
 */
int command_supervise(char **words);

#endif
