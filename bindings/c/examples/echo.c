#include <crossmem.h>
#include <stdio.h>

int main(void) {
    crossmem_target *target;
    crossmem_request request;
    int failed = crossmem_target_register(7, NULL, &target);
    while (!failed && !crossmem_target_receive(target, CROSSMEM_FOREVER, &request)) {
        if (request.is_call) crossmem_request_reply(target, &request, request.data, request.len);
        else crossmem_request_release(target, &request);
    }
    fprintf(stderr, "%s\n", crossmem_error());
    return 1;
}
