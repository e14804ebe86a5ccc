package audit

/*
#include <fcntl.h>

static int closed;

// This runs before Go's runtime hides the fact.
__attribute__((constructor)) static void look(void) { closed = fcntl(2, F_GETFD) < 0; }

static int was_closed(void) { return closed; }
*/
import "C"

func startedWithoutStderr() bool { return C.was_closed() != 0 }
