// Messages cost no allocation, even with several out and with tries that fail. It needs svcd.

#include "check.h"

enum { ID = 7, IN_FLIGHT = 8 };

static size_t allocations;

// These take the place of glibc's, for the library too.
void *__libc_malloc(size_t size);
void *__libc_calloc(size_t count, size_t size);
void *__libc_realloc(void *memory, size_t size);

void *malloc(size_t size) {
    allocations++;
    return __libc_malloc(size);
}

void *calloc(size_t count, size_t size) {
    allocations++;
    return __libc_calloc(count, size);
}

void *realloc(void *memory, size_t size) {
    allocations++;
    return __libc_realloc(memory, size);
}

static void exchange(crossmem_client *client, crossmem_target *target) {
    crossmem_loan loan;
    crossmem_pending calls[IN_FLIGHT];
    crossmem_request request;
    crossmem_reply reply;
    for (size_t i = 0; i < IN_FLIGHT; i++) {
        OK(crossmem_client_loan(client, 100 * i, 0, CROSSMEM_FOREVER, &loan));
        OK(crossmem_loan_call(client, &loan, &calls[i]));
    }
    CHECK(crossmem_pending_wait(client, calls, CROSSMEM_NO_WAIT, &reply) == CROSSMEM_TIMED_OUT);
    for (size_t i = 0; i < IN_FLIGHT; i++) {
        OK(crossmem_target_receive(target, CROSSMEM_FOREVER, &request));
        OK(crossmem_request_reply(target, &request, request.data, request.len));
        OK(crossmem_pending_wait(client, &calls[i], CROSSMEM_FOREVER, &reply));
        OK(crossmem_reply_release(client, &reply));
    }
    OK(crossmem_client_post(client, "post", 4, CROSSMEM_FOREVER));
    OK(crossmem_target_receive(target, CROSSMEM_FOREVER, &request));
    OK(crossmem_request_release(target, &request));
}

int main(void) {
    crossmem_target *target;
    crossmem_client *client;
    OK(crossmem_target_register(ID, NULL, &target));
    OK(crossmem_client_connect(ID, NULL, &client));
    for (int round = 0; round < 1000; round++) exchange(client, target);
    size_t warmed_up = allocations;
    CHECK(warmed_up > 0);
    for (int round = 0; round < 1000; round++) exchange(client, target);
    CHECK(allocations == warmed_up);
    return crossmem_client_close(&client) || crossmem_target_close(&target);
}
