// libamo: messages and calls between programs on Linux hosts, never twice, in order, and with an
// outcome for each. Compile and link with `pkg-config --cflags --libs amo`.
//
// Ownership  Whatever a function puts in `*out` is yours, to give to its `_close` or `_free`
//            function once; a message goes to `amo_ack`, `amo_reply` or `amo_drop`. Handles may be
//            closed in any order, and closing NULL does nothing. After a failure `*out` is NULL.
//            The library keeps no pointer that you give it, but for a tag.
// Threads    A client, sender, listener or stream may be used by many threads at once, but not
//            while it is being closed. The library starts no thread, and a signal ends no wait.
// Times      They are in microseconds. AMO_FOREVER, or any negative time, sets no limit.
// Strings    They are UTF-8, and end in a zero byte.

#ifndef AMO_H
#define AMO_H

// cbindgen made this file from the library's source. Do not edit it.

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

// A time with no limit.
#define AMO_FOREVER -1

// A flag: give AMO_AGAIN, and send nothing, if there is no room for the message now.
#define AMO_NONBLOCK 1

// Zero and above is a message's outcome, or plain success. Below zero is an error, of which more
// may be added; an `amo_sender` that gives one has not sent the message.
typedef enum amo_status {
    // Success. For a message, the outcome Done: the receiving application has settled it.
    AMO_OK = 0,
    // No application has seen the message, and none ever will. It may be retried freely.
    AMO_NOT_DELIVERED = 1,
    // The message was or will be seen once, or never. Retry it only if a repeat is harmless.
    AMO_UNKNOWN = 2,
    // Nothing came in the time given, or there is no room now.
    AMO_AGAIN = -1,
    // An argument is NULL, is not UTF-8, or is out of range.
    AMO_ERROR_ARGUMENT = -2,
    // An address or a name is malformed.
    AMO_ERROR_ADDRESS = -3,
    // No daemon answers.
    AMO_ERROR_NO_DAEMON = -4,
    // The daemon said no, and will again.
    AMO_ERROR_REFUSED = -5,
    // This user may not do that.
    AMO_ERROR_DENIED = -6,
    // A limit or a quota has been reached. A later try may succeed.
    AMO_ERROR_BUSY = -7,
    // The handle was made before a fork, and this is the child.
    AMO_ERROR_FORKED = -8,
    // The daemon is of a release that this library cannot talk to.
    AMO_ERROR_VERSION = -9,
    // A system call failed.
    AMO_ERROR_SYSTEM = -10,
    // The library has a bug. A sender gives AMO_UNKNOWN in its place.
    AMO_ERROR_INTERNAL = -11,
    // A stream's quota, or the disk, is full. Nothing that was stored is lost.
    AMO_ERROR_FULL = -12,
    // A stream, or the store of them all, needs an operator.
    AMO_ERROR_BROKEN = -13,
    // A stream has no such message, or no longer has its outcome.
    AMO_ERROR_SEQUENCE = -14,
    // A message is larger than a stream takes.
    AMO_ERROR_TOO_LARGE = -15,
    // A stream's message has its number, but the daemon went away before saying more. It may yet
    // be delivered, so do not send it again: ask about its number.
    AMO_ERROR_UNCONFIRMED = -16,
} amo_status;

// An attachment to the daemon, for any number of senders.
typedef struct amo_client amo_client;

// Takes the messages sent to one service.
typedef struct amo_listener amo_listener;

// A received message. Give it to `amo_ack`, `amo_reply` or `amo_drop`, from any thread and in any
// order. That frees it, and all that was read from it.
typedef struct amo_message amo_message;

// Settings for attaching. Wherever they are asked for, NULL gives the defaults.
typedef struct amo_options amo_options;

// Sends to one service. Its messages arrive in the order sent.
typedef struct amo_sender amo_sender;

// A named, durable sender: an outbox on this host's disk. Its messages are numbered from 1. Once
// one is stored, the daemon delivers it once and in order, whatever crashes. Its outcome is kept
// until it is forgotten. A stream has one handle at a time.
typedef struct amo_stream amo_stream;

// A reply. Set all of it to zero at first, use it for any number of calls, and give it to
// `amo_buffer_free` at the end. Only the library may change its fields.
typedef struct amo_buffer {
    // The bytes, which no zero follows. It may be NULL if there are none.
    uint8_t *data;
    // How many there are. It is 0 after any outcome but AMO_OK.
    size_t len;
    // How many there is room for.
    size_t capacity;
} amo_buffer;

#ifdef __cplusplus
extern "C" {
#endif // __cplusplus

// Frees a buffer's memory, and sets its fields to zero.
void amo_buffer_free(struct amo_buffer *buffer);

// Attaches to this host's daemon, to send.
enum amo_status amo_connect(const struct amo_options *options, struct amo_client **out);

// Closes a client. Its senders still work, and the messages that were started go on, but their
// outcomes are not reported. If the daemon is restarting, it waits to hand those messages over.
void amo_client_close(struct amo_client *client);

// The largest message that the daemon takes, in bytes.
size_t amo_client_max_message(const struct amo_client *client);

// Waits at most `wait_us` until a message from `amo_start_send` or `amo_start_call` has ended,
// and returns its outcome, or else AMO_AGAIN. `tag` gets that message's tag, and `reply` its reply;
// either may be NULL. Only one thread at a time should wait here.
enum amo_status amo_client_next(const struct amo_client *client,
                                int64_t wait_us,
                                void **tag,
                                struct amo_buffer *reply);

// Gives a descriptor for `poll` or `epoll`. It is the client's, and stays the same when the daemon
// restarts. When it is readable, call `amo_client_next` with no wait until that gives AMO_AGAIN;
// then a message that found no room may find some.
enum amo_status amo_client_fd(const struct amo_client *client, int *fd);

// Attaches to this host's daemon, and listens on `service`. Once this returns, messages arrive.
enum amo_status amo_listen(const struct amo_options *options,
                           const char *service,
                           struct amo_listener **out);

// Closes a listener, once the daemon has its settlements. What it had not taken is not delivered;
// what it had can still be settled.
void amo_listener_close(struct amo_listener *listener);

// Waits at most `wait_us` for a message, or else gives AMO_AGAIN. It waits through a restart of
// the daemon.
enum amo_status amo_recv(const struct amo_listener *listener,
                         int64_t wait_us,
                         struct amo_message **out);

// Gives a descriptor for `poll` or `epoll`. It is the listener's, and stays the same when the
// daemon restarts. When it is readable, call `amo_recv` with no wait until that gives AMO_AGAIN.
// From now on, settling a message never blocks: what finds no room is written by `amo_recv`.
enum amo_status amo_listener_fd(const struct amo_listener *listener, int *fd);

// A message's bytes, which no zero follows. They may be changed, to make the reply in place.
uint8_t *amo_message_data(struct amo_message *message);

// How many bytes a message has.
size_t amo_message_len(const struct amo_message *message);

// Whether the message's sender waits for a reply.
bool amo_message_is_call(const struct amo_message *message);

// The daemon that sent it, as "address:port"; or NULL if it was sent to "/service" on this host.
const char *amo_message_source(const struct amo_message *message);

// Whether it was sent to "/service" on this host. If so, `uid` gets the sending program's user.
bool amo_message_user(const struct amo_message *message, uint32_t *uid);

// A durable message's number in its stream, from 1; or 0 if it is not durable.
uint64_t amo_message_sequence(const struct amo_message *message);

// The id of a durable message's stream, or 0. Keep positions under this, and not under its name.
uint64_t amo_message_stream_id(const struct amo_message *message);

// The name of a durable message's stream, or NULL.
const char *amo_message_stream_name(const struct amo_message *message);

// Whether a listener may have been shown it before: see `amo_options_set_redeliver`.
bool amo_message_is_redelivery(const struct amo_message *message);

// Settles a message as done, and frees it. A call gets an empty reply.
void amo_ack(struct amo_message *message);

// Settles a message as done, with a reply if it is a call, and frees it. `data` may lie in the
// message. After an error, or with a reply over the size limit, it is as if it had been dropped.
enum amo_status amo_reply(struct amo_message *message, const void *data, size_t len);

// Frees a message without settling it. Its sender's outcome is AMO_UNKNOWN.
void amo_drop(struct amo_message *message);

// Makes the default settings. They may be freed as soon as they have been used.
struct amo_options *amo_options_new(void);

// Frees settings.
void amo_options_free(struct amo_options *options);

// Names the daemon's socket. By default that is $AMO_SOCKET, or else this user's own daemon's, or
// else the system's.
enum amo_status amo_options_set_socket(struct amo_options *options, const char *path);

// How long to wait for a daemon that has not started yet: 3 s by default.
enum amo_status amo_options_set_wait_for_daemon(struct amo_options *options, int64_t wait_us);

// How long messages wait for a daemon that has gone away: 10 s by default.
enum amo_status amo_options_set_wait_for_restart(struct amo_options *options, int64_t wait_us);

// How long a blocking call spins before it sleeps: 100 microseconds by default.
enum amo_status amo_options_set_spin(struct amo_options *options, int64_t spin_us);

// Whether a listener is shown again the durable messages that it drops, and those that an earlier
// such listener died with. By default it is not, and their outcome is AMO_UNKNOWN.
enum amo_status amo_options_set_redeliver(struct amo_options *options, bool redeliver);

// Makes a sender to "host[:port]/service", or to "/service" on this host. Nothing is looked up or
// sent before its first message.
enum amo_status amo_sender_open(const struct amo_client *client,
                                const char *address,
                                struct amo_sender **out);

// Closes a sender. The messages that were started go on, and their outcomes are reported.
void amo_sender_close(struct amo_sender *sender);

// Sends a message, waits until the application there has settled it, and returns the outcome.
// After `timeout_us` that is AMO_NOT_DELIVERED if it has not left this host, else AMO_UNKNOWN.
enum amo_status amo_send(const struct amo_sender *sender,
                         const void *data,
                         size_t len,
                         int64_t timeout_us);

// As `amo_send`, and puts the reply in `reply`, unless that is NULL. `data` may lie in `reply`.
enum amo_status amo_call(const struct amo_sender *sender,
                         const void *data,
                         size_t len,
                         int64_t timeout_us,
                         struct amo_buffer *reply);

// Sends a message without waiting for its outcome. It waits only for room, and not even for that
// if `flags` is AMO_NONBLOCK. After AMO_OK, `amo_client_next` reports the outcome once, with `tag`.
enum amo_status amo_start_send(const struct amo_sender *sender,
                               const void *data,
                               size_t len,
                               int64_t timeout_us,
                               uint32_t flags,
                               void *tag);

// As `amo_start_send`, for a call.
enum amo_status amo_start_call(const struct amo_sender *sender,
                               const void *data,
                               size_t len,
                               int64_t timeout_us,
                               uint32_t flags,
                               void *tag);

// The cause of this thread's last status other than AMO_OK, for people to read. It is never NULL,
// and is valid until this thread's next such status.
const char *amo_last_message(void);

// After AMO_NOT_DELIVERED or AMO_UNKNOWN, the stable name of the reason, such as "no_service";
// after an error, "". It is valid for as long as `amo_last_message`.
const char *amo_last_reason(void);

// A few words for a status. The string is static.
const char *amo_status_text(int status);

// The library's version, such as "0.1.0". The string is static.
const char *amo_version(void);

// Opens the stream of this name, or makes it. It leads to `address`; if that is NULL, the stream
// must exist. The daemons at both ends need a state directory.
enum amo_status amo_stream_open(const struct amo_options *options,
                                const char *name,
                                const char *address,
                                struct amo_stream **out);

// Closes a stream's handle. What is stored is still delivered.
void amo_stream_close(struct amo_stream *stream);

// Removes the stream of this name from the disk, with its outcomes and the messages that have none.
enum amo_status amo_drop_stream(const struct amo_options *options, const char *name);

// Sends a message, and waits until it is stored. `sequence`, unless it is NULL, gets the message's
// number, or 0. After AMO_ERROR_UNCONFIRMED or AMO_ERROR_BROKEN, a message that has a number may
// yet be stored.
enum amo_status amo_stream_send(const struct amo_stream *stream,
                                const void *data,
                                size_t len,
                                uint64_t *sequence);

// As `amo_stream_send`, for a call; and waits for its outcome, as `amo_stream_outcome` does.
enum amo_status amo_stream_call(const struct amo_stream *stream,
                                const void *data,
                                size_t len,
                                uint64_t *sequence,
                                struct amo_buffer *reply);

// Submits a message, which is not stored yet. It waits only for room, and not even for that if
// `flags` is AMO_NONBLOCK.
enum amo_status amo_stream_start_send(const struct amo_stream *stream,
                                      const void *data,
                                      size_t len,
                                      uint32_t flags,
                                      uint64_t *sequence);

// As `amo_stream_start_send`, for a call.
enum amo_status amo_stream_start_call(const struct amo_stream *stream,
                                      const void *data,
                                      size_t len,
                                      uint32_t flags,
                                      uint64_t *sequence);

// Waits at most `wait_us` until this message is stored, and so all before it; or gives AMO_AGAIN.
enum amo_status amo_stream_wait_stored(const struct amo_stream *stream,
                                       uint64_t sequence,
                                       int64_t wait_us);

// Waits at most `wait_us` for a message's outcome, and returns it, or else AMO_AGAIN. `reply`,
// unless it is NULL, gets the reply. Outcomes come in order.
enum amo_status amo_stream_outcome(const struct amo_stream *stream,
                                   uint64_t sequence,
                                   int64_t wait_us,
                                   struct amo_buffer *reply);

// Lets the daemon discard the outcomes up to this one. Until then replies count against the quota.
void amo_stream_forget(const struct amo_stream *stream, uint64_t through);

// Takes messages again after AMO_ERROR_FULL or AMO_ERROR_DENIED. Any thread may call it.
void amo_stream_resume(const struct amo_stream *stream);

// Gives the next message this number, and clears a refusal. A message whose number the stream has
// already is not stored again, so a program may replay its input while no other thread sends.
enum amo_status amo_stream_resume_at(const struct amo_stream *stream, uint64_t sequence);

// Where a stream leads. The string lasts as long as the handle.
const char *amo_stream_address(const struct amo_stream *stream);

// The id by which a listener knows the stream.
uint64_t amo_stream_id(const struct amo_stream *stream);

// The number of the last message that is known to be stored, or 0.
uint64_t amo_stream_last_stored(const struct amo_stream *stream);

// The number that the next message gets.
uint64_t amo_stream_next_sequence(const struct amo_stream *stream);

// The number of the first message whose outcome has not been forgotten. It may be yet to come.
uint64_t amo_stream_first_uncollected(const struct amo_stream *stream);

// Gives a descriptor for `poll` or `epoll`. It is the stream's, and stays the same when the daemon
// restarts. When it is readable, call `amo_stream_process`; then the functions that were given no
// wait, or AMO_NONBLOCK, may get further.
enum amo_status amo_stream_fd(const struct amo_stream *stream, int *fd);

// Reads what the daemon has written, and clears the descriptor until there is more.
void amo_stream_process(const struct amo_stream *stream);

#ifdef __cplusplus
}  // extern "C"
#endif  // __cplusplus

#endif  /* AMO_H */
