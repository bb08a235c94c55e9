// Scenarios against the daemon at $AMO_SOCKET, which has a state directory, small buffers, no
// startup grace and a max_message of 64 KiB. The one argument is its UDP address.
// AddressSanitizer checks ownership.

#include <amo.h>
#include <poll.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#define CHECK(holds)                                                                               \
    do {                                                                                           \
        if (!(holds)) {                                                                            \
            fprintf(stderr, "line %d: %s (%s)\n", __LINE__, #holds, amo_last_message());           \
            _exit(1);                                                                              \
        }                                                                                          \
    } while (0)
#define OK(call) CHECK((call) == AMO_OK)
#define FAILS(call, status, words) CHECK((call) == (status) && strstr(amo_last_message(), words))
#define ENDS(call, status, reason) CHECK((call) == (status) && !strcmp(amo_last_reason(), reason))

// Only a test that is failing waits this long.
#define LONG (60 * 1000000)

static const char *daemon_address;
static amo_client *client;
static amo_sender *sender;
static amo_listener *listener;
static amo_buffer reply;

static amo_message *next(void) {
    amo_message *message;
    OK(amo_recv(listener, LONG, &message));
    return message;
}

static void echo(amo_message *message) {
    OK(amo_reply(message, amo_message_data(message), amo_message_len(message)));
}

static void *echo_some(void *count) {
    for (size_t i = 0; i < (size_t)count; i++) {
        echo(next());
    }
    return NULL;
}

static bool replied(const void *bytes, size_t len) {
    return reply.len == len && !memcmp(reply.data, bytes, len);
}

static void bad_arguments_are_named(void) {
    amo_sender *other = sender;
    FAILS(amo_sender_open(client, "no-service", &other), AMO_ERROR_ADDRESS, "host[:port]/service");
    CHECK(!other);
    FAILS(amo_sender_open(client, "/\xff", &other), AMO_ERROR_ARGUMENT, "`address` is not UTF-8");
    FAILS(amo_sender_open(client, NULL, &other), AMO_ERROR_ARGUMENT, "`address` is NULL");
    FAILS(amo_sender_open(NULL, "/test", &other), AMO_ERROR_ARGUMENT, "`client` is NULL");
    FAILS(amo_recv(listener, 0, NULL), AMO_ERROR_ARGUMENT, "`out` is NULL");
    FAILS(amo_send(NULL, "", 0, LONG), AMO_ERROR_ARGUMENT, "`sender` is NULL");
    FAILS(amo_send(sender, NULL, 1, LONG), AMO_ERROR_ARGUMENT, "`data` is NULL");
    FAILS(amo_send(sender, "", (size_t)-1, LONG), AMO_ERROR_ARGUMENT, "`len` is negative");
    FAILS(amo_start_send(sender, "", 0, LONG, 2, NULL), AMO_ERROR_ARGUMENT, "`flags`");
    FAILS(amo_reply(NULL, "", 0), AMO_ERROR_ARGUMENT, "`message` is NULL");
    amo_client_close(NULL), amo_sender_close(NULL), amo_listener_close(NULL);
    amo_ack(NULL), amo_drop(NULL), amo_buffer_free(NULL), amo_options_free(NULL);
    CHECK(!strcmp(amo_status_text(AMO_UNKNOWN), "outcome unknown"));
    CHECK(!strcmp(amo_status_text(99), "no such status"));
}

static void a_missing_daemon_is_named(void) {
    amo_options *options = amo_options_new();
    OK(amo_options_set_socket(options, "absent.sock"));
    OK(amo_options_set_wait_for_daemon(options, 0));
    OK(amo_options_set_wait_for_restart(options, AMO_FOREVER));
    OK(amo_options_set_spin(options, 0));
    amo_client *other;
    FAILS(amo_connect(options, &other), AMO_ERROR_NO_DAEMON, "absent.sock");
    amo_options_free(options);
}

static void one_buffer_serves_many_calls_and_may_hold_the_message(void) {
    static const char large[60000] = "large";
    pthread_t server;
    CHECK(!pthread_create(&server, NULL, echo_some, (void *)6));
    OK(amo_call(sender, "hello", 5, AMO_FOREVER, &reply));
    CHECK(replied("hello", 5));
    OK(amo_call(sender, reply.data + 1, 3, LONG, &reply));
    CHECK(replied("ell", 3));
    OK(amo_call(sender, large, sizeof large, LONG, &reply));
    CHECK(replied(large, sizeof large));
    OK(amo_call(sender, NULL, 0, LONG, &reply));
    CHECK(reply.len == 0 && reply.capacity >= sizeof large);
    OK(amo_call(sender, "unread", 6, LONG, NULL));
    OK(amo_send(sender, "one way", 7, LONG));
    pthread_join(server, NULL);
}

static void each_outcome_comes_with_its_reason_and_its_tag(void) {
    static const char too_large[65537];
    int tags[3];
    void *tag;
    CHECK(amo_client_max_message(client) == sizeof too_large - 1);
    FAILS(amo_client_next(client, 1000, &tag, NULL), AMO_AGAIN, "nothing came");
    OK(amo_start_call(sender, too_large, sizeof too_large, LONG, 0, &tags[0]));
    ENDS(amo_client_next(client, LONG, &tag, NULL), AMO_NOT_DELIVERED, "too_large");
    CHECK(tag == &tags[0]);

    OK(amo_start_send(sender, "dropped", 7, LONG, 0, &tags[1]));
    OK(amo_start_call(sender, "answered", 8, LONG, 0, &tags[2]));
    amo_message *dropped = next(), *answered = next();
    CHECK(!amo_message_is_call(dropped) && amo_message_is_call(answered));
    echo(answered);
    OK(amo_client_next(client, LONG, &tag, &reply));
    CHECK(tag == &tags[2] && replied("answered", 8));
    amo_drop(dropped);
    ENDS(amo_client_next(client, LONG, &tag, &reply), AMO_UNKNOWN, "dropped");
    CHECK(tag == &tags[1] && reply.len == 0);

    amo_sender *astray;
    OK(amo_sender_open(client, "/nobody", &astray));
    ENDS(amo_call(astray, "", 0, LONG, &reply), AMO_NOT_DELIVERED, "no_service");
    CHECK(strstr(amo_last_message(), "nobody listens"));
    amo_sender_close(astray);
    CHECK(amo_send(sender, "", 0, 20000) > AMO_OK && !strcmp(amo_last_reason(), "deadline"));
}

static void a_message_says_where_it_came_from(void) {
    char address[80];
    amo_sender *remote;
    uint32_t uid;
    snprintf(address, sizeof address, "%s/test", daemon_address);
    OK(amo_sender_open(client, address, &remote));
    OK(amo_start_send(remote, "", 0, LONG, 0, NULL));
    amo_sender_close(remote);
    amo_message *message = next();
    CHECK(!strcmp(amo_message_source(message), daemon_address) && !amo_message_user(message, &uid));
    amo_ack(message);
    OK(amo_client_next(client, LONG, NULL, NULL));

    OK(amo_start_send(sender, "", 0, LONG, 0, NULL));
    message = next();
    CHECK(!amo_message_source(message) && amo_message_user(message, &uid) && uid == geteuid());
    amo_listener_close(listener), listener = NULL;
    amo_ack(message);
    OK(amo_client_next(client, LONG, NULL, NULL));
}

static void one_thread_runs_both_ends_from_poll_with_no_room_to_spare(void) {
    enum { CALLS = 2000 };
    struct pollfd watched[2] = {{-1, POLLIN, 0}, {-1, POLLIN, 0}};
    OK(amo_client_fd(client, &watched[0].fd));
    OK(amo_listener_fd(listener, &watched[1].fd));
    size_t call[100] = {0}, answered = 0, refusals = 0;
    while (answered < CALLS) {
        amo_status status = AMO_OK;
        while (call[0] < CALLS && status == AMO_OK) {
            status = amo_start_call(sender, call, sizeof call, LONG, AMO_NONBLOCK, (void *)call[0]);
            CHECK(status == AMO_OK || status == AMO_AGAIN);
            call[0] += status == AMO_OK;
            refusals += status == AMO_AGAIN;
        }
        CHECK(poll(watched, 2, LONG / 1000) > 0);
        for (amo_message *message; (status = amo_recv(listener, 0, &message)) == AMO_OK;) {
            echo(message);
        }
        CHECK(status == AMO_AGAIN);
        for (void *tag; (status = amo_client_next(client, 0, &tag, &reply)) == AMO_OK; answered++) {
            CHECK(reply.len == sizeof call && !memcmp(reply.data, &tag, sizeof tag));
        }
        CHECK(status == AMO_AGAIN);
    }
    CHECK(refusals > 0);
}

static void a_closed_client_leaves_its_senders_and_messages_alone(void) {
    OK(amo_start_call(sender, "", 0, LONG, 0, NULL));
    amo_client_close(client), client = NULL;
    FAILS(amo_start_call(sender, "", 0, LONG, 0, NULL), AMO_ERROR_ARGUMENT, "closed client");
    pthread_t server;
    CHECK(!pthread_create(&server, NULL, echo_some, (void *)2));
    OK(amo_call(sender, "after", 5, LONG, &reply));
    pthread_join(server, NULL);
}

static void a_forked_child_is_told_to_make_its_own_handles(void) {
    pid_t child = fork();
    if (child == 0) {
        amo_message *message;
        ENDS(amo_send(sender, "", 0, LONG), AMO_NOT_DELIVERED, "forked");
        FAILS(amo_start_send(sender, "", 0, LONG, 0, NULL), AMO_ERROR_FORKED, "fork");
        FAILS(amo_client_next(client, LONG, NULL, NULL), AMO_ERROR_FORKED, "fork");
        FAILS(amo_recv(listener, LONG, &message), AMO_ERROR_FORKED, "fork");
        amo_client_close(client), amo_sender_close(sender), amo_listener_close(listener);
        _exit(0);
    }
    int status;
    CHECK(waitpid(child, &status, 0) == child && status == 0);
}

static void a_stream_keeps_its_messages_and_outcomes_between_handles(void) {
    amo_stream *stream, *second;
    uint64_t number;
    OK(amo_stream_open(NULL, "kept", "/test", &stream));
    FAILS(amo_stream_open(NULL, "kept", NULL, &second), AMO_ERROR_BUSY, "kept");
    uint64_t id = amo_stream_id(stream);
    OK(amo_stream_start_call(stream, "one", 3, AMO_NONBLOCK, NULL));
    OK(amo_stream_send(stream, "two", 3, &number));
    CHECK(number == 2 && amo_stream_last_stored(stream) == 2);
    FAILS(amo_stream_outcome(stream, 1, 0, &reply), AMO_AGAIN, "nothing came");
    amo_stream_close(stream);

    amo_message *message = next();
    CHECK(amo_message_sequence(message) == 1 && amo_message_stream_id(message) == id);
    CHECK(!strcmp(amo_message_stream_name(message), "kept") && !amo_message_is_redelivery(message));
    echo(message);
    amo_drop(next());

    OK(amo_stream_open(NULL, "kept", NULL, &stream));
    CHECK(!strcmp(amo_stream_address(stream), "/test") && amo_stream_next_sequence(stream) == 3);
    OK(amo_stream_outcome(stream, 1, LONG, &reply));
    CHECK(replied("one", 3));
    ENDS(amo_stream_outcome(stream, 2, LONG, NULL), AMO_UNKNOWN, "dropped");
    amo_stream_forget(stream, 1);
    amo_stream_resume(stream);
    CHECK(amo_stream_first_uncollected(stream) == 2);
    FAILS(amo_stream_outcome(stream, 1, 0, NULL), AMO_ERROR_SEQUENCE, "message 1");
    FAILS(amo_stream_resume_at(stream, 9), AMO_ERROR_SEQUENCE, "not from 9");

    pthread_t server;
    CHECK(!pthread_create(&server, NULL, echo_some, (void *)1));
    OK(amo_stream_call(stream, "three", 5, &number, &reply));
    CHECK(number == 3 && replied("three", 5));
    pthread_join(server, NULL);
    amo_stream_close(stream);
    OK(amo_drop_stream(NULL, "kept"));
    CHECK(amo_stream_open(NULL, "kept", NULL, &stream) < AMO_OK && !stream);
}

static void a_stream_runs_from_poll_and_redelivers_if_asked(void) {
    static const char too_large[65537];
    amo_options *options = amo_options_new();
    OK(amo_options_set_redeliver(options, true));
    amo_listener_close(listener);
    OK(amo_listen(options, "again", &listener));
    amo_options_free(options);

    amo_stream *stream;
    uint64_t number = 7;
    struct pollfd watched = {-1, POLLIN, 0};
    OK(amo_stream_open(NULL, "polled", "/again", &stream));
    OK(amo_stream_fd(stream, &watched.fd));
    CHECK(amo_stream_send(stream, too_large, sizeof too_large, &number) == AMO_ERROR_TOO_LARGE);
    CHECK(number == 0);
    OK(amo_stream_start_send(stream, "", 0, 0, &number));
    while (amo_stream_wait_stored(stream, number, 0) == AMO_AGAIN) {
        CHECK(poll(&watched, 1, LONG / 1000) == 1);
        amo_stream_process(stream);
    }
    amo_drop(next());
    amo_message *again = next();
    CHECK(amo_message_is_redelivery(again) && amo_message_sequence(again) == number);
    amo_ack(again);
    OK(amo_stream_outcome(stream, number, LONG, NULL));
    amo_stream_close(stream);
}

static void (*const SCENARIOS[])(void) = {
    bad_arguments_are_named,
    a_missing_daemon_is_named,
    one_buffer_serves_many_calls_and_may_hold_the_message,
    a_message_says_where_it_came_from,
    one_thread_runs_both_ends_from_poll_with_no_room_to_spare,
    a_closed_client_leaves_its_senders_and_messages_alone,
    a_forked_child_is_told_to_make_its_own_handles,
    a_stream_keeps_its_messages_and_outcomes_between_handles,
    a_stream_runs_from_poll_and_redelivers_if_asked,
    // This one leaves a message on its way.
    each_outcome_comes_with_its_reason_and_its_tag,
};

int main(int argc, char **argv) {
    CHECK(argc == 2);
    daemon_address = argv[1];
    for (size_t i = 0; i < sizeof SCENARIOS / sizeof *SCENARIOS; i++) {
        OK(amo_listen(NULL, "test", &listener));
        OK(amo_connect(NULL, &client));
        OK(amo_sender_open(client, "/test", &sender));
        SCENARIOS[i]();
        amo_buffer_free(&reply);
        amo_client_close(client), amo_sender_close(sender), amo_listener_close(listener);
    }
    return 0;
}
