// Assertions for the C tests, which tests/system/c.rs compiles and runs.

#ifndef CHECK_H
#define CHECK_H

#include <crossmem.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

// How long anything may take before it counts as hung, and a timeout that is meant to run out.
enum { PATIENCE_MS = 20000, BRIEFLY_MS = 5 };

static inline void check_at(bool holds, const char *what, int line) {
    if (holds) return;
    fprintf(stderr, "line %d: %s does not hold; last error: %s\n", line, what, crossmem_error());
    abort();
}

#define CHECK(condition) check_at((condition), #condition, __LINE__)
#define OK(step) CHECK((step) == CROSSMEM_OK)
#define FAILS(step, status, phrase) CHECK((step) == (status) && strstr(crossmem_error(), (phrase)))
#define INVALID(step, phrase) FAILS(step, CROSSMEM_INVALID, phrase)
#define HOLDS(message, text)                                                                       \
    CHECK((message).len == strlen(text) && memcmp((message).data, (text), strlen(text)) == 0)

#endif
