#include <crossmem.h>
#include <stdio.h>

static const char *echo(crossmem_target *target, const crossmem_request *request, void *context) {
    (void)context;
    if (request->is_call) crossmem_request_reply(target, request, request->data, request->len);
    return NULL;
}

int main(void) {
    crossmem_target *target;
    if (crossmem_target_register_as("echo", NULL, &target) ||
        crossmem_target_serve(target, echo, NULL)) {
        fprintf(stderr, "%s\n", crossmem_error());
        return 1;
    }
    return crossmem_target_close(&target);
}
