#include "go_asm.h"
#include "textflag.h"

#define SYS_write 64
#define SYS_exit_group 94
#define SYS_recvfrom 207
#define MSG_WAITALL 0x100

// RECEIVE reads exactly R2 bytes to the address in R1, or quits.
#define RECEIVE \
	MOVD  $SYS_recvfrom, R8; \
	MOVWU (R19), R0; \
	MOVD  $MSG_WAITALL, R3; \
	MOVD  ZR, R4; \
	MOVD  ZR, R5; \
	SVC; \
	CMP   R2, R0; \
	BNE   quit

// ARGUMENT loads argument i of the call at R21, through its address if bit i of R9 is set.
#define ARGUMENT(i, register) \
	MOVD (call_args+8*i)(R21), register; \
	TBZ  $i, R9, 2(PC); \
	MOVW (register), register

// R19 points at the socket's descriptor, R20 at the header, and R21 at the current call.
// Every constant fits an instruction: a literal pool would lie beyond the end mark.
TEXT ·loop(SB), NOSPLIT|NOFRAME, $0-0
	MOVD $const_socketAddress, R19
	ADD  $(const_headerAddress-const_socketAddress), R19, R20
	MOVD $const_firstSocket, R0
	MOVW R0, (R19)

batch:
	MOVD R20, R1
	MOVD $header__size, R2
	RECEIVE
	ADD  $(const_bufferAddress-const_socketAddress), R19, R1
	MOVD header_length(R20), R2
	RECEIVE
	MOVD header_first(R20), R21

step:
	MOVD  call_number(R21), R8
	CMN   $(-const_endOfBatch), R8
	BEQ   batch
	MOVBU call_indirect(R21), R9
	ARGUMENT(0, R0)
	ARGUMENT(1, R1)
	ARGUMENT(2, R2)
	ARGUMENT(3, R3)
	ARGUMENT(4, R4)
	ARGUMENT(5, R5)
	CMN   $(-const_identity), R8
	BEQ   store
	SVC
	CMN   $4095, R0
	BCC   store
	MOVBU call_tolerate(R21), R9
	CMN   R9, R0
	BNE   fail

store:
	MOVWU call_result(R21), R9
	CBZ   R9, 2(PC)
	MOVW  R0, (R9)
	MOVHU call_skipIfZero(R21), R9
	CBNZ  R0, 2(PC)
	ADD   R9, R21
	ADD   $call__size, R21
	B     step

fail:
	MOVW  R21, reply_kind(R20)
	MOVW  R0, reply_result(R20)
	MOVD  R8, reply_number(R20)
	MOVD  $SYS_write, R8
	MOVWU (R19), R0
	MOVD  R20, R1
	MOVD  $reply__size, R2
	SVC

quit:
	MOVD  $SYS_exit_group, R8
	MOVD  $const_exitStatus, R0
	SVC
	WORD  $0 // undefined: a seccomp filter may deny even the exit
	WORD  $(const_endMark&0xffffffff)
	WORD  $(const_endMark>>32)

// func loopAddress() *byte
TEXT ·loopAddress(SB), NOSPLIT, $0-8
	MOVD $·loop(SB), R0
	MOVD R0, ret+0(FP)
	RET
