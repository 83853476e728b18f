// Names, members, serving, failures and types.

#include "check.h"
#include <pthread.h>

static const char *handle(crossmem_target *target, const crossmem_request *request, void *count) {
    ++*(int *)count;
    if (request->len == 3) return "three is too few";
    if (request->len == 4) crossmem_target_stop(target);
    // For a post this is refused, and nothing more.
    crossmem_request_reply(target, request, "fine", 4);
    return NULL;
}

static void *serve(void *target) {
    int handled = 0;
    OK(crossmem_target_serve(target, handle, &handled));
    CHECK(handled == 4);
    return NULL;
}

static void count_members(const crossmem_target_info *target, void *count) {
    *(int *)count += target->name && !strcmp(target->name, "pool/ü") && target->is_member;
}

static void count_quotes(const crossmem_target_info *target, void *count) {
    *(int *)count += target->message_type && !strcmp(target->message_type, "plain Quote/1");
}

static void types_must_agree(void) {
    crossmem_target *target;
    crossmem_client *client;
    crossmem_publisher *publisher;
    crossmem_subscriber *subscriber;
    crossmem_target_options serving = {.size = sizeof serving, .message_type = "plain Quote/1"};
    crossmem_client_options calling = {.size = sizeof calling, .message_type = "plain Quote/2"};
    crossmem_publisher_options writing = {.size = sizeof writing, .message_type = "plain Quote/1"};
    crossmem_subscriber_options reading = {.size = sizeof reading, .message_type = "msgpack"};
    OK(crossmem_target_register_as("quotes", &serving, &target));
    FAILS(crossmem_client_connect_to("quotes", &calling, &client), CROSSMEM_TYPE_MISMATCH, "/2");
    int listed = 0;
    OK(crossmem_list_targets(NULL, count_quotes, &listed));
    CHECK(listed == 1);
    OK(crossmem_target_close(&target));
    OK(crossmem_publisher_open("quotes", &writing, &publisher));
    FAILS(crossmem_subscriber_open("quotes", &reading, &subscriber), CROSSMEM_TYPE_MISMATCH, "/1");
    OK(crossmem_publisher_close(&publisher));
}

int main(void) {
    types_must_agree();
    crossmem_target *target, *other;
    crossmem_client *client;
    crossmem_reply reply;
    crossmem_request request;
    crossmem_target_options member = {.size = sizeof member, .member = 1};
    crossmem_client_options hasty = {.size = sizeof hasty, .target_patience_ms = BRIEFLY_MS};
    INVALID(crossmem_target_register_as("12", NULL, &target), "all digits");
    INVALID(crossmem_client_connect_to("\xff", NULL, &client), "not UTF-8");
    FAILS(crossmem_wait_for("pool/ü", NULL, BRIEFLY_MS), CROSSMEM_NOT_ACTIVE, "pool/ü");
    OK(crossmem_target_register_as("pool/ü", &member, &target));
    FAILS(crossmem_target_register_as("pool/ü", NULL, &other), CROSSMEM_ID_IN_USE, "in use");
    OK(crossmem_target_register_as("pool/ü", &member, &other));
    OK(crossmem_wait_for("pool/ü", NULL, CROSSMEM_FOREVER));
    int members = 0;
    OK(crossmem_list_targets(NULL, count_members, &members));
    CHECK(members == 2);
    FAILS(crossmem_client_connect_to("pool/u", &hasty, &client), CROSSMEM_NOT_ACTIVE, "you mean");
    OK(crossmem_target_close(&other));

    OK(crossmem_client_connect_to("pool/ü", &hasty, &client));
    CHECK(crossmem_client_call(client, "late", 4, BRIEFLY_MS, &reply) == CROSSMEM_TIMED_OUT);
    OK(crossmem_target_receive(target, PATIENCE_MS, &request));
    bool is_abandoned = false;
    OK(crossmem_request_is_abandoned(target, &request, &is_abandoned));
    CHECK(is_abandoned);
    OK(crossmem_request_release(target, &request));

    pthread_t server;
    CHECK(!pthread_create(&server, NULL, serve, target));
    OK(crossmem_client_post(client, "hello", 5, PATIENCE_MS));
    FAILS(crossmem_client_call(client, "bad", 3, PATIENCE_MS, &reply), CROSSMEM_REJECTED, "few");
    for (size_t len = 5; len >= 4; len--) {
        OK(crossmem_client_call(client, "hello", len, PATIENCE_MS, &reply));
        HOLDS(reply, "fine");
        OK(crossmem_reply_release(client, &reply));
    }
    CHECK(!pthread_join(server, NULL));
    OK(crossmem_target_close(&target));
    CHECK(crossmem_client_post(client, "", 0, PATIENCE_MS) == CROSSMEM_NOT_ACTIVE);
    CHECK(!crossmem_error_may_have_run());

    crossmem_loan loan;
    crossmem_pending pending;
    OK(crossmem_target_register_as("pool/ü", NULL, &target));
    hasty.target_patience_ms = 0;
    OK(crossmem_client_close(&client));
    OK(crossmem_client_connect_to("pool/ü", &hasty, &client));
    OK(crossmem_client_loan(client, 0, 0, PATIENCE_MS, &loan));
    OK(crossmem_loan_call(client, &loan, &pending));
    OK(crossmem_target_close(&target));
    CHECK(crossmem_pending_wait(client, &pending, PATIENCE_MS, &reply) == CROSSMEM_NOT_ACTIVE);
    CHECK(crossmem_error_may_have_run());
    OK(crossmem_client_close(&client));
    puts("passed");
}
