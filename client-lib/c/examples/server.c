// Answers each call to a service in capitals, from a loop of its own, until SIGINT or SIGTERM.
//
//     cc server.c $(pkg-config --cflags --libs amo) -o server
//     ./server upper

#include <amo.h>
#include <ctype.h>
#include <poll.h>
#include <signal.h>
#include <stdio.h>
#include <sys/signalfd.h>

// Returns AMO_AGAIN once no message is left, or else an error.
static amo_status answer_all(amo_listener *listener) {
    amo_message *request;
    amo_status status;
    while ((status = amo_recv(listener, 0, &request)) == AMO_OK) {
        uint8_t *text = amo_message_data(request);
        size_t len = amo_message_len(request);
        for (size_t i = 0; i < len; i++) {
            text[i] = (uint8_t)toupper(text[i]);
        }
        amo_reply(request, text, len);
    }
    return status;
}

int main(int argc, char **argv) {
    sigset_t endings;
    sigemptyset(&endings);
    sigaddset(&endings, SIGINT);
    sigaddset(&endings, SIGTERM);
    sigprocmask(SIG_BLOCK, &endings, NULL);
    struct pollfd watched[2] = {{signalfd(-1, &endings, 0), POLLIN, 0}, {-1, POLLIN, 0}};

    amo_listener *listener = NULL;
    bool is_well = amo_listen(NULL, argc > 1 ? argv[1] : "upper", &listener) == AMO_OK &&
                   amo_listener_fd(listener, &watched[1].fd) == AMO_OK;
    while (is_well && !watched[0].revents) {
        poll(watched, 2, -1);
        is_well = answer_all(listener) == AMO_AGAIN;
    }
    if (!is_well) {
        fprintf(stderr, "%s\n", amo_last_message());
    }
    amo_listener_close(listener);
    return is_well ? 0 : 1;
}
