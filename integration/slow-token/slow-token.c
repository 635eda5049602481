// A PKCS#11 library for tests and benchmarks. It passes calls on to a real one, and acts like a network HSM.
//
//   cc -shared -fPIC -o slow-token.so slow-token.c -ldl
//
// SLOW_TOKEN_LIBRARY   the real library
// SLOW_TOKEN_DELAY     milliseconds that each signature takes longer
// SLOW_TOKEN_CONTROL   a folder. Each login and signature adds a line to its file `journal`. While it has the file
//                      `hang`, calls do not return. With `gone` they fail, and go on failing until the library is
//                      initialized again. With `final-try`, the token says that one more wrong PIN locks it. With
//                      `new-pin`, it refuses every login.
#include <dlfcn.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

// Every argument of the calls that are wrapped here is a pointer or an integer of that size.
typedef unsigned long word;
typedef word (*call)(word, word, word, word, word);

// Places in the standard's function list, and its constants.
enum { INITIALIZE = 0, GET_TOKEN_INFO = 6, OPEN_SESSION = 12, LOGIN = 18, FIND_OBJECTS_INIT = 26, SIGN = 43, CALLS = 68 };
enum { GENERAL_ERROR = 0x5, DEVICE_REMOVED = 0x32, PIN_INCORRECT = 0xa0 };
enum { PIN_COUNT_LOW = 0x10000, PIN_FINAL_TRY = 0x20000 };

struct function_list { unsigned char version[2]; call calls[CALLS]; };
struct token_info { char names[96]; word flags; };

static struct function_list *real, wrapped;
static atomic_bool is_lost;

static FILE *open_control(const char *name, const char *mode) {
    char path[4096];
    const char *folder = getenv("SLOW_TOKEN_CONTROL");
    if (!folder) return NULL;
    snprintf(path, sizeof path, "%s/%s", folder, name);
    return fopen(path, mode);
}

static int is_set(const char *name) {
    FILE *file = open_control(name, "r");
    if (file) fclose(file);
    return file != NULL;
}

static void record(const char *event) {
    FILE *journal = open_control("journal", "a");
    if (!journal) return;
    fprintf(journal, "%s\n", event);
    fclose(journal);
}

static word forward(int place, word a, word b, word c, word d, word e) {
    while (is_set("hang")) usleep(10000);
    if (is_set("gone")) is_lost = 1;
    return is_lost ? DEVICE_REMOVED : real->calls[place](a, b, c, d, e);
}

static word initialize(word a, word b, word c, word d, word e) {
    is_lost = 0;
    return forward(INITIALIZE, a, b, c, d, e);
}

static word get_token_info(word slot, word info, word c, word d, word e) {
    word outcome = forward(GET_TOKEN_INFO, slot, info, c, d, e);
    if (is_set("final-try")) ((struct token_info *)info)->flags |= PIN_COUNT_LOW | PIN_FINAL_TRY;
    return outcome;
}

static word open_session(word a, word b, word c, word d, word e) { return forward(OPEN_SESSION, a, b, c, d, e); }

static word find_objects_init(word a, word b, word c, word d, word e) { return forward(FIND_OBJECTS_INIT, a, b, c, d, e); }

static word login(word a, word b, word c, word d, word e) {
    record("login");
    return is_set("new-pin") ? PIN_INCORRECT : forward(LOGIN, a, b, c, d, e);
}

static word sign(word session, word data, word length, word signature, word signature_length) {
    const char *delay = getenv("SLOW_TOKEN_DELAY");
    // A call without a buffer only asks for the signature's length.
    if (signature) {
        record("sign");
        if (delay) usleep(atoi(delay) * 1000);
    }
    return forward(SIGN, session, data, length, signature, signature_length);
}

word C_GetFunctionList(struct function_list **list) {
    const char *path = getenv("SLOW_TOKEN_LIBRARY");
    void *library = path ? dlopen(path, RTLD_NOW) : NULL;
    word (*get_real)(struct function_list **) = library ? dlsym(library, "C_GetFunctionList") : NULL;
    if (!get_real || get_real(&real)) return GENERAL_ERROR;
    wrapped = *real;
    wrapped.calls[INITIALIZE] = initialize;
    wrapped.calls[GET_TOKEN_INFO] = get_token_info;
    wrapped.calls[OPEN_SESSION] = open_session;
    wrapped.calls[LOGIN] = login;
    wrapped.calls[FIND_OBJECTS_INIT] = find_objects_init;
    wrapped.calls[SIGN] = sign;
    *list = &wrapped;
    return 0;
}
