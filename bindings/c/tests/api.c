// Clients and targets. It needs svcd.

#define _POSIX_C_SOURCE 200809L

#include "check.h"

#include <fcntl.h>
#include <poll.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <sys/wait.h>
#include <unistd.h>

enum { ID = 7, ELEMENTS = 20, BUFFER = 4096 };

// Fresh for each test.
static crossmem_target *target;
static crossmem_client *client;

static crossmem_request receive(void) {
    crossmem_request request;
    OK(crossmem_target_receive(target, PATIENCE_MS, &request));
    return request;
}

static void release_next(void) {
    crossmem_request request = receive();
    OK(crossmem_request_release(target, &request));
}

static crossmem_pending call(const char *text, size_t reply_capacity) {
    crossmem_loan loan;
    crossmem_pending pending;
    OK(crossmem_client_loan(client, strlen(text), reply_capacity, CROSSMEM_FOREVER, &loan));
    memcpy(loan.data, text, loan.len);
    OK(crossmem_loan_call(client, &loan, &pending));
    return pending;
}

static void expect_reply(crossmem_pending pending, int64_t timeout_ms, const char *text) {
    crossmem_reply reply;
    OK(crossmem_pending_wait(client, &pending, timeout_ms, &reply));
    HOLDS(reply, text);
    OK(crossmem_reply_release(client, &reply));
    INVALID(crossmem_reply_release(client, &reply), "already finished");
    INVALID(crossmem_pending_wait(client, &pending, timeout_ms, &reply), "already finished");
}

static bool becomes_readable(int fd, int timeout_ms) {
    return poll(&(struct pollfd){.fd = fd, .events = POLLIN}, 1, timeout_ms) == 1;
}

static void calls_in_flight_are_answered_in_any_order(void) {
    const int64_t timeouts[] = {CROSSMEM_FOREVER, CROSSMEM_NO_WAIT, PATIENCE_MS};
    crossmem_pending calls[ELEMENTS];
    crossmem_request requests[ELEMENTS];
    for (int round = 0; round < 3; round++) {
        for (int i = 0; i < ELEMENTS; i++) calls[i] = call((char[]){(char)('a' + i), 0}, 0);
        for (int i = 0; i < ELEMENTS; i++) requests[i] = receive();
        for (int i = ELEMENTS - 1; i >= 0; i--) {
            crossmem_reply_loan reply;
            CHECK(requests[i].is_call);
            OK(crossmem_request_loan_reply(target, &requests[i], 2, &reply));
            memset(reply.data, *(const char *)requests[i].data, reply.len);
            OK(crossmem_reply_loan_send(target, &reply));
            INVALID(crossmem_reply_loan_send(target, &reply), "already finished");
        }
        for (int i = 0; i < ELEMENTS; i++) {
            char letter = (char)('a' + i * 7 % ELEMENTS);
            expect_reply(calls[letter - 'a'], timeouts[round], (char[]){letter, letter, 0});
        }
    }
}

static void a_wait_that_runs_out_can_be_repeated(void) {
    crossmem_request request;
    crossmem_reply reply;
    FAILS(crossmem_target_receive(target, CROSSMEM_NO_WAIT, &request), CROSSMEM_TIMED_OUT, "timed");
    CHECK(crossmem_target_receive(target, BRIEFLY_MS, &request) == CROSSMEM_TIMED_OUT);
    crossmem_pending pending = call("slow", 0);
    CHECK(crossmem_pending_wait(client, &pending, CROSSMEM_NO_WAIT, &reply) == CROSSMEM_TIMED_OUT);
    CHECK(crossmem_pending_wait(client, &pending, BRIEFLY_MS, &reply) == CROSSMEM_TIMED_OUT);
    request = receive();
    OK(crossmem_request_reply(target, &request, "late", 4));
    expect_reply(pending, INT64_MAX, "late");
    CHECK(crossmem_client_call(client, "still", 5, BRIEFLY_MS, &reply) == CROSSMEM_TIMED_OUT);
    request = receive();
    HOLDS(request, "still");
    OK(crossmem_request_reply(target, &request, NULL, 0));
}

static void posts_fill_the_pool_and_are_flushed(void) {
    static const char large[BUFFER + 1];
    size_t max;
    OK(crossmem_client_max_message(client, &max));
    CHECK(max == BUFFER);
    FAILS(crossmem_client_post(client, large, max + 1, 0), CROSSMEM_TOO_LARGE, "4097 bytes");
    OK(crossmem_client_post(client, large, max, CROSSMEM_FOREVER));
    FAILS(crossmem_client_post(client, large, max, 0), CROSSMEM_BUFFERS_FULL, "response 255");
    for (int i = 1; i < ELEMENTS; i++) OK(crossmem_client_post(client, NULL, 0, CROSSMEM_NO_WAIT));
    FAILS(crossmem_client_post(client, "", 0, BRIEFLY_MS), CROSSMEM_QUEUE_FULL, "response 151");
    CHECK(crossmem_client_flush(client, CROSSMEM_NO_WAIT) == CROSSMEM_TIMED_OUT);
    CHECK(crossmem_client_flush(client, BRIEFLY_MS) == CROSSMEM_TIMED_OUT);
    for (int i = 0; i < ELEMENTS; i++) release_next();
    OK(crossmem_client_flush(client, CROSSMEM_FOREVER));
    OK(crossmem_client_post(client, "lost", 4, CROSSMEM_FOREVER));
    OK(crossmem_target_close(&target));
    FAILS(crossmem_client_flush(client, PATIENCE_MS), CROSSMEM_NOT_ACTIVE, "unconfirmed");
    CHECK(crossmem_error_amount() == 1);
}

static void a_loan_can_be_shortened_or_cancelled(void) {
    crossmem_loan cancelled, loan;
    OK(crossmem_client_loan(client, 8, 0, CROSSMEM_NO_WAIT, &cancelled));
    OK(crossmem_client_loan(client, 1000, 0, PATIENCE_MS, &loan));
    OK(crossmem_loan_cancel(client, &cancelled));
    INVALID(crossmem_loan_post(client, &cancelled), "already finished");
    memcpy(loan.data, "short", 5);
    loan.len = 1001;
    INVALID(crossmem_loan_post(client, &loan), "more than was loaned");
    loan.len = 5;
    OK(crossmem_loan_post(client, &loan));
    crossmem_request request = receive();
    HOLDS(request, "short");
    CHECK(!request.is_call && (uintptr_t)request.data % 16 == 0);
    INVALID(crossmem_request_reply(target, &request, "", 0), "a post takes no reply");
    OK(crossmem_request_release(target, &request));
}

static void a_call_can_be_refused_or_abandoned(void) {
    crossmem_reply reply;
    crossmem_reply_loan loan;
    size_t capacity;
    crossmem_pending pending = call("released", 0);
    release_next();
    FAILS(crossmem_pending_wait(client, &pending, -1, &reply), CROSSMEM_REJECTED, "response 22");

    pending = call("cancelled", 0);
    crossmem_request request = receive();
    OK(crossmem_request_loan_reply(target, &request, 8, &loan));
    loan.len = 4;
    INVALID(crossmem_reply_loan_send(target, &loan), "cannot be changed");
    INVALID(crossmem_target_close(&target), "messages out (1)");
    OK(crossmem_reply_loan_cancel(target, &loan));
    CHECK(crossmem_pending_wait(client, &pending, PATIENCE_MS, &reply) == CROSSMEM_REJECTED);

    pending = call("too small", 512);
    request = receive();
    OK(crossmem_request_reply_capacity(target, &request, &capacity));
    CHECK(capacity == 512);
    CHECK(crossmem_request_loan_reply(target, &request, 513, &loan) == CROSSMEM_REPLY_TOO_LARGE);
    CHECK(loan.data == NULL && loan.len == 0);
    CHECK(crossmem_pending_wait(client, &pending, 0, &reply) == CROSSMEM_REPLY_TOO_LARGE);
    CHECK(crossmem_error_amount() == 513);

    pending = call("abandoned", 0);
    OK(crossmem_pending_abandon(client, &pending));
    INVALID(crossmem_pending_abandon(client, &pending), "already finished");
    release_next();
}

static void the_sender_is_known(void) {
    crossmem_sender sender;
    crossmem_job job;
    OK(crossmem_client_post(client, "", 0, CROSSMEM_FOREVER));
    crossmem_request request = receive();
    OK(crossmem_request_sender(target, &request, &sender));
    CHECK(sender.pid == (uint32_t)getpid() && sender.uid == geteuid() && sender.gid == getegid());
    CHECK(sender.may_operate);
    OK(crossmem_request_job(target, &request, &job));
    CHECK(strcmp(job.name, "caller") == 0);
    OK(crossmem_request_release(target, &request));
    INVALID(crossmem_request_sender(target, &request, &sender), "already finished");
}

static void descriptors_become_readable(void) {
    int client_fd, target_fd;
    crossmem_request request;
    OK(crossmem_client_fd(client, &client_fd));
    OK(crossmem_target_fd(target, &target_fd));
    do {
        CHECK(crossmem_target_receive(target, CROSSMEM_NO_WAIT, &request) == CROSSMEM_TIMED_OUT);
        OK(crossmem_target_arm(target));
    } while (becomes_readable(target_fd, 0));
    crossmem_pending pending = call("ready?", 0);
    do OK(crossmem_client_arm(client));
    while (becomes_readable(client_fd, 0));
    do CHECK(becomes_readable(target_fd, PATIENCE_MS));
    while (crossmem_target_receive(target, CROSSMEM_NO_WAIT, &request) == CROSSMEM_TIMED_OUT &&
           crossmem_target_arm(target) == CROSSMEM_OK);
    OK(crossmem_request_reply(target, &request, "ready", 5));
    CHECK(becomes_readable(client_fd, PATIENCE_MS));
    expect_reply(pending, CROSSMEM_NO_WAIT, "ready");
}

static void a_stale_or_foreign_message_is_refused(void) {
    crossmem_client *other;
    crossmem_loan stale, loan, others_loan, zeroed = {0};
    OK(crossmem_client_connect(ID, NULL, &other));
    OK(crossmem_client_loan(client, 8, 0, CROSSMEM_FOREVER, &stale));
    OK(crossmem_client_loan(other, 8, 0, CROSSMEM_FOREVER, &others_loan));
    INVALID(crossmem_loan_post(other, &stale), "not this handle's");
    OK(crossmem_loan_cancel(client, &stale));
    OK(crossmem_client_loan(client, 8, 0, CROSSMEM_FOREVER, &loan));
    INVALID(crossmem_loan_post(client, &stale), "already finished");
    INVALID(crossmem_loan_cancel(client, &zeroed), "not this handle's");
    INVALID(crossmem_client_close(&other), "messages out (1)");
    OK(crossmem_loan_cancel(other, &others_loan));
    OK(crossmem_client_close(&other));
    CHECK(other == NULL);
    OK(crossmem_client_close(&other));
    INVALID(crossmem_client_flush(other, CROSSMEM_FOREVER), "the client is null");
    OK(crossmem_loan_post(client, &loan));
    crossmem_request request = receive();
    INVALID(crossmem_target_close(&target), "messages out (1)");
    OK(crossmem_request_release(target, &request));
}

static void null_pointers_are_refused(void) {
    crossmem_reply reply;
    crossmem_request request;
    INVALID(crossmem_client_connect(ID, NULL, NULL), "result is null");
    INVALID(crossmem_client_close(NULL), "is null");
    INVALID(crossmem_client_call(client, NULL, 1, 0, &reply), "the data is null");
    INVALID(crossmem_client_post(client, "", (size_t)-1, 0), "negative");
    INVALID(crossmem_client_loan(client, 8, 0, 0, NULL), "result is null");
    INVALID(crossmem_loan_post(client, NULL), "the loan is null");
    INVALID(crossmem_pending_wait(client, NULL, 0, &reply), "the call is null");
    INVALID(crossmem_target_receive(NULL, 0, &request), "the target is null");
    INVALID(crossmem_request_release(target, NULL), "the request is null");
    CHECK(crossmem_target_stop(NULL) == CROSSMEM_INVALID);
}

static void options_of_any_release_are_understood(void) {
    // These sizes are the ABI's. Options may only grow, and the rest may not change.
    CHECK(sizeof(crossmem_client_options) == 72 && sizeof(crossmem_target_options) == 120);
    CHECK(sizeof(crossmem_nucleus_options) == 80 && sizeof(crossmem_counts) == 40);
    CHECK(sizeof(crossmem_loan) == 24 && sizeof(crossmem_reply) == 24);
    CHECK(sizeof(crossmem_request) == 32 && sizeof(crossmem_sender) == 24);
    crossmem_client *other;
    struct {
        crossmem_client_options known;
        uint64_t added;
    } later = {.known.size = sizeof later};
    OK(crossmem_client_connect(ID, &later.known, &other));
    OK(crossmem_client_close(&other));
    later.added = 1;
    INVALID(crossmem_client_connect(ID, &later.known, &other), "this library lacks");
    crossmem_client_options earlier = {.size = offsetof(crossmem_client_options, svc), .wait = 9};
    OK(crossmem_client_connect(ID, &earlier, &other));
    OK(crossmem_client_close(&other));
    earlier.size = sizeof earlier;
    INVALID(crossmem_client_connect(ID, &earlier, &other), "wait is 9");
    earlier.size = 0;
    INVALID(crossmem_client_connect(ID, &earlier, &other), "sizeof");
}

static void set_up_fails_with_its_cause(void) {
    crossmem_client *other;
    crossmem_target *rival;
    crossmem_request request;
    INVALID(crossmem_client_connect(65536 + ID, NULL, &other), "at most 65535");
    FAILS(crossmem_client_connect(ID + 1, NULL, &other), CROSSMEM_NOT_ACTIVE, "target 8");
    crossmem_client_options elsewhere = {.size = sizeof elsewhere, .svc = 1};
    FAILS(crossmem_client_connect(ID, &elsewhere, &other), CROSSMEM_NO_DAEMON, "response 213");
    elsewhere = (crossmem_client_options){.size = sizeof elsewhere, .dir = "nowhere"};
    FAILS(crossmem_client_connect(ID, &elsewhere, &other), CROSSMEM_NO_DAEMON, "nowhere");
    FAILS(crossmem_target_register(ID, NULL, &rival), CROSSMEM_ID_IN_USE, "in use");
    crossmem_target_options forceful = {.size = sizeof forceful, .force = CROSSMEM_FORCE_YES};
    OK(crossmem_target_register(ID, &forceful, &rival));
    CHECK(crossmem_target_receive(target, PATIENCE_MS, &request) == CROSSMEM_FORCED_OUT);
    OK(crossmem_target_close(&rival));
}

static void a_forked_child_cannot_use_its_parents_handles(void) {
    int status;
    pid_t child = fork();
    if (child == 0) _exit(crossmem_client_post(client, "", 0, 0) != CROSSMEM_FORKED);
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static int status_in_handler;
static bool is_receiving, panic_was_described;

// Breaks the rules: entering a handle in mid-wait trips one of the library's assertions.
static void reenter(int signal) {
    int fd;
    (void)signal;
    status_in_handler = crossmem_target_fd(target, &fd);
    panic_was_described = strstr(crossmem_error(), "a handle was used from within itself");
    crossmem_target_stop(target);
}

// Signals the main thread once it has begun its receive and has fallen asleep in it.
static void *interrupt(void *main_thread) {
    char status[512];
    while (!__atomic_load_n(&is_receiving, __ATOMIC_SEQ_CST)) sched_yield();
    do {
        sched_yield();
        memset(status, 0, sizeof status);
        int file = open("/proc/self/stat", O_RDONLY);
        CHECK(file >= 0 && read(file, status, sizeof status - 1) > 0 && close(file) == 0);
    } while (!strstr(status, ") S "));
    pthread_kill(*(pthread_t *)main_thread, SIGUSR1);
    return NULL;
}

static void a_panic_becomes_a_status(void) {
    crossmem_request request;
    pthread_t self = pthread_self(), interrupter;
    sigaction(SIGUSR1, &(struct sigaction){.sa_handler = reenter}, NULL);
    CHECK(pthread_create(&interrupter, NULL, interrupt, &self) == 0);
    __atomic_store_n(&is_receiving, true, __ATOMIC_SEQ_CST);
    CHECK(crossmem_target_receive(target, CROSSMEM_FOREVER, &request) == CROSSMEM_STOPPED);
    CHECK(pthread_join(interrupter, NULL) == 0);
    CHECK(status_in_handler == CROSSMEM_PANIC && panic_was_described);
}

int main(void) {
    void (*const tests[])(void) = {
        calls_in_flight_are_answered_in_any_order,
        a_wait_that_runs_out_can_be_repeated,
        posts_fill_the_pool_and_are_flushed,
        a_loan_can_be_shortened_or_cancelled,
        a_call_can_be_refused_or_abandoned,
        the_sender_is_known,
        descriptors_become_readable,
        a_stale_or_foreign_message_is_refused,
        null_pointers_are_refused,
        options_of_any_release_are_understood,
        set_up_fails_with_its_cause,
        a_forked_child_cannot_use_its_parents_handles,
        a_panic_becomes_a_status,
    };
    crossmem_target_options small = {.size = sizeof small, .elements = ELEMENTS, .buffers = 1};
    crossmem_client_options named = {.size = sizeof named, .job = "caller"};
    for (size_t i = 0; i < sizeof tests / sizeof *tests; i++) {
        OK(crossmem_target_register(ID, &small, &target));
        OK(crossmem_client_connect(ID, &named, &client));
        tests[i]();
        // Refused if the library has kept a message that the test finished.
        OK(crossmem_client_close(&client));
        OK(crossmem_target_close(&target));
    }
    puts("passed");
    return 0;
}
