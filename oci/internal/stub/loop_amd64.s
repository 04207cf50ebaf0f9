#include "go_asm.h"
#include "textflag.h"

#define SYS_write 1
#define SYS_recvfrom 45
#define SYS_exit_group 231
#define MSG_WAITALL 0x100

// RECEIVE reads exactly DX bytes to the address in SI, or quits.
#define RECEIVE \
	MOVL $SYS_recvfrom, AX; \
	MOVL (R12), DI; \
	MOVL $MSG_WAITALL, R10; \
	XORL R8, R8; \
	XORL R9, R9; \
	SYSCALL; \
	CMPQ AX, DX; \
	JNE  quit

// ARGUMENT loads argument i of the call at BX, through its address if it is indirect.
#define ARGUMENT(i, register) \
	MOVQ    (call_args+8*i)(BX), register; \
	TESTB   $(1<<i), call_indirect(BX); \
	JEQ     2(PC); \
	MOVLQSX (register), register

// R12 points at the socket's descriptor, R13 at the header, and BX at the current call.
TEXT ·loop(SB), NOSPLIT|NOFRAME, $0-0
	MOVL $const_socketAddress, R12
	MOVL $const_headerAddress, R13
	MOVL $const_firstSocket, (R12)

batch:
	MOVQ R13, SI
	MOVL $header__size, DX
	RECEIVE
	MOVL $const_bufferAddress, SI
	MOVQ header_length(R13), DX
	RECEIVE
	MOVQ header_first(R13), BX

step:
	MOVQ call_number(BX), AX
	CMPQ AX, $const_endOfBatch
	JEQ  batch
	ARGUMENT(0, DI)
	ARGUMENT(1, SI)
	ARGUMENT(2, DX)
	ARGUMENT(3, R10)
	ARGUMENT(4, R8)
	ARGUMENT(5, R9)
	CMPQ    AX, $const_identity
	CMOVQEQ DI, AX
	JEQ     store
	SYSCALL
	CMPQ    AX, $-4095
	JCS     store
	MOVBLZX call_tolerate(BX), CX
	ADDQ    AX, CX
	JNE     fail

store:
	MOVL    call_result(BX), CX
	TESTL   CX, CX
	JEQ     2(PC)
	MOVL    AX, (CX)
	MOVWLZX call_skipIfZero(BX), CX
	TESTQ   AX, AX
	JNE     2(PC)
	ADDQ    CX, BX
	ADDQ    $call__size, BX
	JMP     step

fail:
	MOVL BX, reply_kind(R13)
	MOVL AX, reply_result(R13)
	MOVQ call_number(BX), AX
	MOVQ AX, reply_number(R13)
	MOVL $SYS_write, AX
	MOVL (R12), DI
	MOVQ R13, SI
	MOVL $reply__size, DX
	SYSCALL

quit:
	MOVL $SYS_exit_group, AX
	MOVL $const_exitStatus, DI
	SYSCALL
	UD2 // a seccomp filter may deny even the exit
	QUAD $const_endMark

// func loopAddress() *byte
TEXT ·loopAddress(SB), NOSPLIT, $0-8
	LEAQ ·loop(SB), AX
	MOVQ AX, ret+0(FP)
	RET
