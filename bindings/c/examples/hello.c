#include <crossmem.h>
#include <stdio.h>

int main(void) {
    crossmem_client *client;
    crossmem_reply reply;
    if (crossmem_client_connect_to("echo", NULL, &client) ||
        crossmem_client_call(client, "hello", 5, CROSSMEM_FOREVER, &reply)) {
        fprintf(stderr, "%s\n", crossmem_error());
        return 1;
    }
    printf("%.*s\n", (int)reply.len, (const char *)reply.data);
    return crossmem_reply_release(client, &reply) || crossmem_client_close(&client);
}
