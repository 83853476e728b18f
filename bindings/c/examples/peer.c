// peer target ID               replies to each call with its ASCII upper case, until SIGTERM
// peer call ID TEXT DBID HUB   calls ID, prints the reply, and logs the command to a hub

#define _POSIX_C_SOURCE 200809L

#include <crossmem.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static crossmem_target *target;

static void check(int status) {
    if (status == CROSSMEM_OK) return;
    fprintf(stderr, "peer: %s\n", crossmem_error());
    exit(1);
}

static uint32_t parse_id(const char *text) {
    char *rest;
    long id = strtol(text, &rest, 10);
    if (*rest == '\0' && id >= 1 && id <= 65535) return (uint32_t)id;
    fputs("peer: an ID is a number from 1 to 65535\n", stderr);
    exit(2);
}

static void stop(int signal) {
    (void)signal;
    crossmem_target_stop(target);
}

// `how` is SIG_BLOCK or SIG_UNBLOCK.
static void mask_sigterm(int how) {
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, SIGTERM);
    sigprocmask(how, &signals, NULL);
}

static void shout(const crossmem_request *request) {
    crossmem_reply_loan reply;
    check(crossmem_request_loan_reply(target, request, request->len, &reply));
    const char *quiet = request->data;
    char *loud = reply.data;
    for (size_t i = 0; i < reply.len; i++) {
        char letter = quiet[i];
        loud[i] = (char)(letter >= 'a' && letter <= 'z' ? letter - 'a' + 'A' : letter);
    }
    check(crossmem_reply_loan_send(target, &reply));
}

static void serve(uint32_t id) {
    // The handler may run only while the target exists.
    mask_sigterm(SIG_BLOCK);
    sigaction(SIGTERM, &(struct sigaction){.sa_handler = stop}, NULL);
    check(crossmem_target_register(id, NULL, &target));
    mask_sigterm(SIG_UNBLOCK);
    for (;;) {
        crossmem_request request;
        int status = crossmem_target_receive(target, CROSSMEM_FOREVER, &request);
        if (status == CROSSMEM_STOPPED) break;
        check(status);
        if (request.is_call) shout(&request);
        else check(crossmem_request_release(target, &request));
    }
    mask_sigterm(SIG_BLOCK);
    check(crossmem_target_close(&target));
}

static void call(uint32_t id, const char *text) {
    crossmem_client *client;
    crossmem_reply reply;
    check(crossmem_client_connect(id, NULL, &client));
    check(crossmem_client_call(client, text, strlen(text), CROSSMEM_FOREVER, &reply));
    if (fwrite(reply.data, 1, reply.len, stdout) < reply.len || puts("") < 0 || fflush(stdout)) {
        perror("peer: cannot print the reply");
        exit(1);
    }
    check(crossmem_reply_release(client, &reply));
    check(crossmem_client_close(&client));
}

static void log_command(uint32_t dbid, uint32_t hub) {
    crossmem_nucleus_options options = {.size = sizeof options, .lossless = true};
    crossmem_nucleus *nucleus;
    crossmem_command *command;
    check(crossmem_nucleus_start(dbid, hub, &options, &nucleus));
    check(crossmem_command_new(&command));
    check(crossmem_command_set_text(command, "CMD", "L3", 2));
    check(crossmem_command_set_number(command, "FILE", 1));
    check(crossmem_nucleus_log(nucleus, command));
    check(crossmem_nucleus_flush(nucleus, CROSSMEM_FOREVER));
    check(crossmem_command_free(&command));
    check(crossmem_nucleus_close(&nucleus));
}

int main(int argc, char **argv) {
    if (argc == 3 && strcmp(argv[1], "target") == 0) {
        serve(parse_id(argv[2]));
    } else if (argc == 6 && strcmp(argv[1], "call") == 0) {
        uint32_t id = parse_id(argv[2]), dbid = parse_id(argv[4]), hub = parse_id(argv[5]);
        call(id, argv[3]);
        log_command(dbid, hub);
    } else {
        fputs("usage: peer target ID\n       peer call ID TEXT DBID HUB\n", stderr);
        return 2;
    }
    return 0;
}
