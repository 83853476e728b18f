// The C side of the benchmark: the steps of the Rust entrant, through the installed library.

#include <crossmem.h>

// main.rs has the same constants and struct.
enum { BATCH = 32, BATCH_BYTES = 64 };

typedef struct {
    crossmem_client *client;
    crossmem_target *target;
    size_t size;
    // The harness's own, so that every transport does the same work on a payload.
    void (*write)(void *data, size_t len, uint64_t value);
    uint64_t (*read)(const void *data, size_t len);
} endpoint;

// Returned in two registers.
typedef struct {
    uint64_t value;
    int status;
} outcome;

#define TRY(step)                                                                                  \
    do {                                                                                           \
        int status = (step);                                                                       \
        if (__builtin_expect(status != CROSSMEM_OK, 0)) return (outcome){0, status};               \
    } while (0)

outcome entrant_register(endpoint *end, uint32_t id, uint32_t wait, uint32_t nc, uint32_t nab) {
    crossmem_target_options options = {
        .size = sizeof options, .wait = wait, .elements = nc, .buffers = nab};
    return (outcome){0, crossmem_target_register(id, &options, &end->target)};
}

outcome entrant_connect(endpoint *end, uint32_t id, uint32_t wait) {
    crossmem_client_options options = {.size = sizeof options, .wait = wait};
    return (outcome){0, crossmem_client_connect(id, &options, &end->client)};
}

void entrant_close(endpoint *end) {
    crossmem_client_close(&end->client);
    crossmem_target_close(&end->target);
}

outcome entrant_call(const endpoint *end, uint64_t value) {
    crossmem_loan loan;
    crossmem_pending pending;
    crossmem_reply reply;
    TRY(crossmem_client_loan(end->client, end->size, 0, CROSSMEM_FOREVER, &loan));
    end->write(loan.data, loan.len, value);
    TRY(crossmem_loan_call(end->client, &loan, &pending));
    TRY(crossmem_pending_wait(end->client, &pending, CROSSMEM_FOREVER, &reply));
    value = end->read(reply.data, reply.len);
    return (outcome){value, crossmem_reply_release(end->client, &reply)};
}

outcome entrant_post(const endpoint *end, uint64_t value) {
    crossmem_loan loan;
    TRY(crossmem_client_loan(end->client, end->size, 0, CROSSMEM_FOREVER, &loan));
    end->write(loan.data, loan.len, value);
    return (outcome){0, crossmem_loan_post(end->client, &loan)};
}

// The messages are built in the program's own memory, and the library copies them.
outcome entrant_post_batch(const endpoint *end, uint64_t first, size_t count) {
    static char bytes[BATCH][BATCH_BYTES] __attribute__((aligned(64)));
    crossmem_message messages[BATCH];
    for (size_t index = 0; index < count; index++) {
        end->write(bytes[index], end->size, first + index);
        messages[index] = (crossmem_message){bytes[index], end->size};
    }
    return (outcome){0, crossmem_client_post_batch(end->client, messages, count, CROSSMEM_FOREVER)};
}

// Gives how many `values` there are.
outcome entrant_take_batch(const endpoint *end, uint64_t values[BATCH]) {
    crossmem_request request;
    crossmem_message messages[BATCH];
    size_t count;
    TRY(crossmem_target_receive(end->target, CROSSMEM_FOREVER, &request));
    TRY(crossmem_request_batch(end->target, &request, messages, BATCH, &count));
    for (size_t index = 0; index < count; index++)
        values[index] = end->read(messages[index].data, messages[index].len);
    return (outcome){count, crossmem_request_release(end->target, &request)};
}

outcome entrant_answer(const endpoint *end) {
    crossmem_request request;
    crossmem_reply_loan reply;
    TRY(crossmem_target_receive(end->target, CROSSMEM_FOREVER, &request));
    uint64_t value = end->read(request.data, request.len);
    TRY(crossmem_request_loan_reply(end->target, &request, request.len, &reply));
    end->write(reply.data, reply.len, value);
    return (outcome){value, crossmem_reply_loan_send(end->target, &reply)};
}

outcome entrant_take(const endpoint *end) {
    crossmem_request request;
    TRY(crossmem_target_receive(end->target, CROSSMEM_FOREVER, &request));
    uint64_t value = end->read(request.data, request.len);
    return (outcome){value, crossmem_request_release(end->target, &request)};
}
