// Logging. It needs svcd and hub 202, to which it logs two commands, and then waits for ADAEND.

#define _POSIX_C_SOURCE 200809L

#include "check.h"

#include <semaphore.h>

enum { DBID = 1, TARGET = 7, HUB = 202, ABSENT_HUB = 203 };

static void on_end(void *ended, int why) {
    CHECK(why == CROSSMEM_END_NORMAL);
    sem_post(ended);
}

static void bad_values_are_refused(crossmem_command *command) {
    INVALID(crossmem_command_set_number(command, "FOLDER", 1), "no field \"FOLDER\"");
    INVALID(crossmem_command_set_number(command, NULL, 1), "the field name is null");
    INVALID(crossmem_command_set_number(command, "CMD", 1), "CMD takes text");
    INVALID(crossmem_command_set_text(command, "FILE", "1", 1), "FILE takes a number");
    INVALID(crossmem_command_set_number(command, "RSP", 65536), "limit of 65535");
    INVALID(crossmem_command_set_text(command, "CMD", "L33", 3), "the limit is 2");
}

static void a_request_names_the_caller(crossmem_command *command) {
    crossmem_target *target;
    crossmem_client *client;
    crossmem_request request;
    crossmem_client_options named = {.size = sizeof named, .job = "payroll"};
    OK(crossmem_target_register(TARGET, NULL, &target));
    OK(crossmem_client_connect(TARGET, &named, &client));
    OK(crossmem_client_post(client, "", 0, CROSSMEM_FOREVER));
    OK(crossmem_target_receive(target, PATIENCE_MS, &request));
    OK(crossmem_command_set_caller(command, target, &request));
    OK(crossmem_request_release(target, &request));
    OK(crossmem_client_close(&client));
    OK(crossmem_target_close(&target));
}

static void without_a_hub_records_are_dropped(const crossmem_command *command) {
    crossmem_nucleus *nucleus;
    crossmem_counts counts;
    INVALID(crossmem_nucleus_start(HUB, HUB, NULL, &nucleus), "must differ");
    OK(crossmem_nucleus_start(DBID + 1, ABSENT_HUB, NULL, &nucleus));
    CHECK(crossmem_nucleus_wait_for_hub(nucleus, BRIEFLY_MS) != CROSSMEM_OK);
    FAILS(crossmem_nucleus_log(nucleus, command), CROSSMEM_NOT_ACTIVE, "record dropped");
    INVALID(crossmem_nucleus_log(nucleus, NULL), "the command is null");
    OK(crossmem_nucleus_counts(nucleus, &counts));
    CHECK(counts.dropped == 1 && counts.logged == 0);
    OK(crossmem_nucleus_close(&nucleus));
}

int main(void) {
    crossmem_command *command;
    OK(crossmem_command_new(&command));
    OK(crossmem_command_set_number(command, "RSP", 9));
    OK(crossmem_command_clear(command));
    OK(crossmem_command_set_text(command, "CMD", "S1", 2));
    OK(crossmem_command_set_number(command, "FILE", 12));
    OK(crossmem_command_set_number(command, "ADADURA", 250000000));
    OK(crossmem_command_set_number(command, "STRTTIME", UINT64_C(3600000000000) * 5));
    bad_values_are_refused(command);
    a_request_names_the_caller(command);
    without_a_hub_records_are_dropped(command);

    sem_t ended;
    sem_init(&ended, 0, 0);
    crossmem_nucleus_options options = {
        .size = sizeof options, .lossless = true, .on_end = on_end, .context = &ended};
    crossmem_nucleus *nuclei[2];
    crossmem_counts counts;
    OK(crossmem_nucleus_start(DBID, HUB, &options, &nuclei[0]));
    OK(crossmem_nucleus_clone(nuclei[0], &nuclei[1]));
    for (int i = 0; i < 2; i++) {
        OK(crossmem_nucleus_wait_for_hub(nuclei[i], CROSSMEM_FOREVER));
        OK(crossmem_nucleus_log(nuclei[i], command));
        OK(crossmem_nucleus_flush(nuclei[i], PATIENCE_MS));
    }
    OK(crossmem_nucleus_counts(nuclei[0], &counts));
    CHECK(counts.logged == 2 && counts.dropped == 0);
    fputs("logged\n", stderr);
    CHECK(sem_wait(&ended) == 0);
    for (int i = 0; i < 2; i++) OK(crossmem_nucleus_close(&nuclei[i]));
    OK(crossmem_command_free(&command));
    return 0;
}
