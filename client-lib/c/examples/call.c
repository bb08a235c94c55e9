// Calls a service with each line of standard input. Start amod and a server first.
//
//     cc call.c $(pkg-config --cflags --libs amo) -o call
//     echo hello | ./call /upper

#include <amo.h>
#include <stdio.h>
#include <string.h>

int main(int argc, char **argv) {
    amo_client *client = NULL;
    amo_sender *sender = NULL;
    if (amo_connect(NULL, &client) != AMO_OK ||
        amo_sender_open(client, argc > 1 ? argv[1] : "/upper", &sender) != AMO_OK) {
        fprintf(stderr, "%s\n", amo_last_message());
        amo_client_close(client);
        return 1;
    }

    amo_buffer reply = {NULL, 0, 0};
    char line[4096];
    while (fgets(line, sizeof line, stdin)) {
        switch (amo_call(sender, line, strcspn(line, "\n"), 30 * 1000000, &reply)) {
        case AMO_OK:
            printf("%.*s\n", (int)reply.len, reply.len ? (const char *)reply.data : "");
            break;
        case AMO_UNKNOWN:
            printf("it may have run: %s\n", amo_last_reason());
            break;
        default:
            printf("it did not run, so it is safe to retry: %s\n", amo_last_message());
        }
        fflush(stdout);
    }

    amo_buffer_free(&reply);
    amo_sender_close(sender);
    amo_client_close(client);
    return 0;
}
