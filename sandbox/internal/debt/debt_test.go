package debt

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestDebtIsTriedAtGrowingIntervalsUntilItIsPaid(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ledger, start := NewLedger(), time.Now()
		var seconds []int
		pay := func(context.Context) error {
			if seconds = append(seconds, int(time.Since(start).Seconds())); len(seconds) < 9 {
				return errors.New("not yet")
			}
			return nil
		}
		ledger.Owe(Debt{"del", pay})
		ledger.Owe(Debt{"del", pay})
		if ledger.Len() != 1 {
			t.Errorf("%d debts are owed", ledger.Len())
		}
		time.Sleep(time.Hour)
		if owed, want := ledger.Len(), []int{0, 1, 3, 7, 15, 31, 63, 123, 183}; owed != 0 || !slices.Equal(seconds, want) {
			t.Errorf("%d debts are owed after tries at %v, want tries at %v", owed, seconds, want)
		}
	})
}

func TestDebtThatIsPaidOrClosedIsNotTriedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ledger := NewLedger()
		pay := func(context.Context) error { t.Error("it was tried"); return nil }
		ledger.Retry(Debt{"paid", pay})
		ledger.Paid(Debt{Name: "paid"})
		time.Sleep(time.Hour)
		ledger.Retry(Debt{"closed", pay})
		ledger.Close()
		time.Sleep(time.Hour)
	})
}

func TestOnlyAFewDebtsAreBegunAtOnceAndSlowOnesStopNone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ledger := NewLedger()
		var begun atomic.Int64
		for i := range 3 * atOnce {
			ledger.Owe(Debt{fmt.Sprint(i), func(context.Context) error { begun.Add(1); time.Sleep(time.Minute); return nil }})
		}
		synctest.Wait()
		if begun.Load() != atOnce {
			t.Errorf("%d have begun", begun.Load())
		}
		if time.Sleep(time.Minute + 3*slotTime); ledger.Len() != 0 {
			t.Errorf("%d are left", ledger.Len())
		}
	})
}
