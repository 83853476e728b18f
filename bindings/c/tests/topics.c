// Publishers and subscribers.

#include "check.h"
#include <poll.h>

static bool is_readable(int fd, int timeout_ms) {
    struct pollfd watched = {.fd = fd, .events = POLLIN};
    return poll(&watched, 1, timeout_ms) == 1;
}

static void count_messages(const crossmem_topic_info *topic, void *count) {
    if (!strcmp(topic->name, "news/ü") && topic->subscribers == 1)
        *(uint64_t *)count += topic->messages;
}

int main(void) {
    static char block[40000];
    crossmem_publisher *publisher;
    crossmem_subscriber *subscriber;
    crossmem_sample_loan loan;
    crossmem_sample sample;
    crossmem_publisher_options strict = {
        .size = sizeof strict, .retain = 1, .lossless = 1, .timeout_ms = 500, .backlog = 65536};
    size_t count;
    uint64_t messages = 0, missed;
    int fd;
    INVALID(crossmem_subscriber_open("12", NULL, &subscriber), "all digits");
    OK(crossmem_publisher_open("news/ü", &strict, &publisher));
    int status = crossmem_publisher_wait_for_subscribers(publisher, 1, BRIEFLY_MS, &count);
    CHECK(status == CROSSMEM_TIMED_OUT);
    OK(crossmem_publisher_publish(publisher, "old", 3, CROSSMEM_NO_WAIT));
    OK(crossmem_publisher_fd(publisher, &fd));
    OK(crossmem_publisher_arm(publisher));
    OK(crossmem_subscriber_open("news/ü", NULL, &subscriber));
    CHECK(is_readable(fd, PATIENCE_MS));
    OK(crossmem_publisher_wait_for_subscribers(publisher, 0, CROSSMEM_FOREVER, &count));
    CHECK(count == 1);
    OK(crossmem_subscriber_receive(subscriber, CROSSMEM_NO_WAIT, &sample));
    HOLDS(sample, "old");
    INVALID(crossmem_subscriber_close(&subscriber), "messages out");
    OK(crossmem_sample_release(subscriber, &sample));
    INVALID(crossmem_sample_release(subscriber, &sample), "already finished");

    OK(crossmem_subscriber_fd(subscriber, &fd));
    OK(crossmem_subscriber_arm(subscriber));
    OK(crossmem_publisher_loan(publisher, 100, CROSSMEM_FOREVER, &loan));
    OK(crossmem_sample_loan_cancel(publisher, &loan));
    CHECK(!is_readable(fd, 0));
    OK(crossmem_publisher_loan(publisher, 100, CROSSMEM_FOREVER, &loan));
    memcpy(loan.data, "new", 3);
    loan.len = 101;
    INVALID(crossmem_sample_loan_publish(publisher, &loan), "more than was loaned");
    loan.len = 3;
    OK(crossmem_sample_loan_publish(publisher, &loan));
    CHECK(is_readable(fd, 0));
    OK(crossmem_subscriber_receive(subscriber, PATIENCE_MS, &sample));
    HOLDS(sample, "new");
    CHECK(sample.sequence == 1 && !sample.missed && !sample.is_remote);
    OK(crossmem_sample_release(subscriber, &sample));
    OK(crossmem_list_topics(NULL, count_messages, &messages));
    CHECK(messages == 2);

    while (!(status = crossmem_publisher_publish(publisher, block, sizeof block, 0))) {}
    FAILS(status, CROSSMEM_BUFFERS_FULL, "backlog");
    for (int more = 0; more < 9; more++)
        OK(crossmem_publisher_publish(publisher, block, sizeof block, CROSSMEM_FOREVER));
    OK(crossmem_publisher_close(&publisher));
    while (!(status = crossmem_subscriber_receive(subscriber, PATIENCE_MS, &sample)))
        OK(crossmem_sample_release(subscriber, &sample));
    FAILS(status, CROSSMEM_EXPIRED, "missed");
    OK(crossmem_subscriber_missed(subscriber, &missed));
    CHECK(missed > 0 && missed == crossmem_error_amount());
    OK(crossmem_subscriber_close(&subscriber));
    puts("passed");
}
