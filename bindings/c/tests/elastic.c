// Large messages and streams. It needs svcd.

#include "check.h"

enum { ID = 7, MIB = 1 << 20, WINDOW = 128 };

static crossmem_target *target;
static crossmem_client *client;

static crossmem_request receive(void) {
    crossmem_request request;
    OK(crossmem_target_receive(target, PATIENCE_MS, &request));
    return request;
}

static void begin(crossmem_stream *replies, crossmem_reply_stream *stream) {
    bool is_stream;
    OK(crossmem_client_stream(client, "go", 2, CROSSMEM_FOREVER, replies));
    crossmem_request request = receive();
    OK(crossmem_request_is_stream(target, &request, &is_stream));
    CHECK(is_stream);
    OK(crossmem_request_stream(target, &request, stream));
    HOLDS(request, "go");
}

static void a_large_call_gets_a_larger_reply_within_the_limits(void) {
    crossmem_loan loan, second;
    crossmem_pending pending;
    crossmem_reply_loan answer;
    crossmem_reply_stream stream;
    crossmem_reply reply;
    FAILS(crossmem_client_loan(client, 2 * MIB + 1, 0, 0, &loan), CROSSMEM_TOO_LARGE, "memory_limit");
    OK(crossmem_client_loan(client, 2 * MIB, 0, CROSSMEM_NO_WAIT, &loan));
    FAILS(crossmem_client_loan(client, MIB, 0, 0, &second), CROSSMEM_BUFFERS_FULL, "memory_limit");
    memset(loan.data, 'q', loan.len);
    OK(crossmem_loan_call(client, &loan, &pending));
    crossmem_request request = receive();
    CHECK(request.len == 2 * MIB && ((const char *)request.data)[request.len - 1] == 'q');
    INVALID(crossmem_request_stream(target, &request, &stream), "not asked");
    OK(crossmem_request_loan_reply(target, &request, 5 * MIB, &answer));
    memset(answer.data, 'r', answer.len);
    OK(crossmem_reply_loan_send(target, &answer));
    OK(crossmem_pending_wait(client, &pending, PATIENCE_MS, &reply));
    CHECK(reply.len == 5 * MIB && ((const char *)reply.data)[reply.len - 1] == 'r');
    OK(crossmem_reply_release(client, &reply));
}

static void items_are_copied_or_built_in_place(void) {
    crossmem_stream replies;
    crossmem_reply_stream stream;
    crossmem_item item;
    void *space;
    begin(&replies, &stream);
    CHECK(crossmem_stream_next(client, &replies, CROSSMEM_NO_WAIT, &item) == CROSSMEM_TIMED_OUT);
    INVALID(crossmem_reply_stream_commit(target, &stream), "no loan");
    INVALID(crossmem_target_close(&target), "messages out");
    OK(crossmem_reply_stream_loan(target, &stream, 9, CROSSMEM_FOREVER, &space));
    OK(crossmem_reply_stream_send(target, &stream, "one", 3, CROSSMEM_FOREVER));
    OK(crossmem_reply_stream_loan(target, &stream, MIB, PATIENCE_MS, &space));
    memset(space, 'x', MIB);
    OK(crossmem_reply_stream_commit(target, &stream));
    OK(crossmem_reply_stream_finish(target, &stream));
    INVALID(crossmem_reply_stream_finish(target, &stream), "already finished");
    OK(crossmem_stream_next(client, &replies, CROSSMEM_FOREVER, &item));
    HOLDS(item, "one");
    OK(crossmem_stream_next(client, &replies, PATIENCE_MS, &item));
    CHECK(item.len == MIB && ((const char *)item.data)[MIB - 1] == 'x');
    CHECK(crossmem_stream_next(client, &replies, PATIENCE_MS, &item) == CROSSMEM_END_OF_STREAM);
    INVALID(crossmem_stream_cancel(client, &replies), "already finished");
}

static void a_stream_fills_and_is_cancelled(void) {
    crossmem_stream replies;
    crossmem_reply_stream stream;
    begin(&replies, &stream);
    for (int i = 0; i < WINDOW; i++) OK(crossmem_reply_stream_send(target, &stream, "", 0, 0));
    CHECK(crossmem_reply_stream_send(target, &stream, "", 0, 0) == CROSSMEM_TIMED_OUT);
    CHECK(crossmem_reply_stream_send(target, &stream, "", 0, BRIEFLY_MS) == CROSSMEM_TIMED_OUT);
    OK(crossmem_stream_cancel(client, &replies));
    FAILS(crossmem_reply_stream_send(target, &stream, "", 0, -1), CROSSMEM_CANCELLED, "cancelled");
    OK(crossmem_reply_stream_abort(target, &stream));
}

static void a_loan_begins_a_stream_that_is_rejected(void) {
    crossmem_loan loan;
    crossmem_stream replies;
    crossmem_item item;
    OK(crossmem_client_loan(client, MIB, 0, CROSSMEM_FOREVER, &loan));
    OK(crossmem_loan_stream(client, &loan, &replies));
    crossmem_request request = receive();
    OK(crossmem_request_release(target, &request));
    CHECK(crossmem_stream_next(client, &replies, PATIENCE_MS, &item) == CROSSMEM_REJECTED);
}

int main(void) {
    crossmem_target_options elastic = {.size = sizeof elastic, .elastic = 1, .memory_limit = 2 * MIB};
    OK(crossmem_target_register(ID, &elastic, &target));
    OK(crossmem_client_connect(ID, NULL, &client));
    a_large_call_gets_a_larger_reply_within_the_limits();
    items_are_copied_or_built_in_place();
    a_stream_fills_and_is_cancelled();
    a_loan_begins_a_stream_that_is_rejected();
    // Refused if the library has kept a message that a test finished.
    OK(crossmem_client_close(&client));
    OK(crossmem_target_close(&target));
    puts("passed");
    return 0;
}
