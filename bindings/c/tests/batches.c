// Many messages at once, to a target and on a topic.

#include "check.h"

static const crossmem_message SENT[] = {{"one", 3}, {NULL, 0}, {"three", 5}};

static void check_first_two(const crossmem_message *got, size_t count) {
    CHECK(count == 2);
    HOLDS(got[0], "one");
    HOLDS(got[1], "");
}

static void to_a_target(void) {
    crossmem_target *target;
    crossmem_client *client;
    crossmem_request request;
    crossmem_message got[4], faulty[] = {{"one", 3}, {NULL, 1}};
    size_t count;
    OK(crossmem_target_register(71, NULL, &target));
    OK(crossmem_client_connect(71, NULL, &client));
    INVALID(crossmem_client_post_batch(client, NULL, 1, 0), "null");
    INVALID(crossmem_client_post_batch(client, faulty, 2, 0), "null");
    INVALID(crossmem_client_post_batch(client, SENT, SIZE_MAX, 0), "negative");
    OK(crossmem_client_post_batch(client, NULL, 0, 0));
    OK(crossmem_client_post_batch(client, SENT, 3, CROSSMEM_FOREVER));
    OK(crossmem_client_post(client, "four", 4, CROSSMEM_FOREVER));

    OK(crossmem_target_receive(target, PATIENCE_MS, &request));
    INVALID(crossmem_request_batch(target, &request, got, 0, &count), "capacity");
    OK(crossmem_request_batch(target, &request, got, 2, &count));
    check_first_two(got, count);
    OK(crossmem_request_release(target, &request));
    OK(crossmem_target_receive(target, PATIENCE_MS, &request));
    OK(crossmem_request_batch(target, &request, got, 4, &count));
    CHECK(count == 2);
    HOLDS(got[0], "three");
    HOLDS(got[1], "four");
    CHECK(crossmem_client_flush(client, 0) == CROSSMEM_TIMED_OUT);
    OK(crossmem_request_release(target, &request));
    OK(crossmem_client_flush(client, 0));
    OK(crossmem_client_close(&client));
    OK(crossmem_target_close(&target));
}

static void on_a_topic(void) {
    crossmem_publisher *publisher;
    crossmem_subscriber *subscriber;
    crossmem_sample sample;
    crossmem_message got[2];
    size_t count;
    OK(crossmem_publisher_open("batches", NULL, &publisher));
    OK(crossmem_subscriber_open("batches", NULL, &subscriber));
    OK(crossmem_publisher_publish_batch(publisher, SENT, 3, CROSSMEM_FOREVER));
    OK(crossmem_subscriber_receive(subscriber, PATIENCE_MS, &sample));
    OK(crossmem_sample_batch(subscriber, &sample, got, 2, &count));
    check_first_two(got, count);
    OK(crossmem_sample_release(subscriber, &sample));
    OK(crossmem_subscriber_receive(subscriber, PATIENCE_MS, &sample));
    HOLDS(sample, "three");
    CHECK(sample.sequence == 2);
    OK(crossmem_sample_release(subscriber, &sample));
    OK(crossmem_publisher_close(&publisher));
    OK(crossmem_subscriber_close(&subscriber));
}

int main(void) {
    to_a_target();
    on_a_topic();
    puts("passed");
}
