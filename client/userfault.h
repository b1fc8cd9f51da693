/* Making the userfaultfd that a daemon needs to serve direct mappings. Thread-safe. */
#ifndef CLIENT_USERFAULT_H
#define CLIENT_USERFAULT_H

/*
 * Returns a close-on-exec descriptor; -EPERM if this process may not have that kind, or
 * -EOPNOTSUPP if the kernel lacks a feature or its pages are not 4 KiB.
 */
int userfault_open(bool user_mode);

/* Says whether userfault_open would succeed: 0, or its error. */
int userfault_probe(bool user_mode);

#endif
