#include <crossmem.h>
#include <inttypes.h>
#include <stdio.h>

int main(void) {
    crossmem_subscriber *camera;
    crossmem_sample frame;
    int status = crossmem_subscriber_open("camera", NULL, &camera);
    while (!status && !(status = crossmem_subscriber_receive(camera, CROSSMEM_FOREVER, &frame))) {
        const unsigned char *pixels = frame.data;
        printf("brightness %d, missed %" PRIu64 "\n", frame.len ? pixels[0] : 0, frame.missed);
        fflush(stdout);
        status = crossmem_sample_release(camera, &frame);
    }
    fprintf(stderr, "%s\n", crossmem_error());
    return 1;
}
