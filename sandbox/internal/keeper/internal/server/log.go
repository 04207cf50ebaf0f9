package server

import (
	"fmt"
	"time"

	"github.com/cri-oci/cri-oci/internal/errkind"
)

// logTimeout is how long a request or an exit waits for a log file.
const logTimeout = 5 * time.Second

// createLog makes the log file exist before any output does. The caller has the turn.
func (p *process) createLog() error {
	p.mu.Lock()
	forgotten := p.forgotten
	p.mu.Unlock()
	if forgotten {
		return nil // its last turn may be over, and then nobody would close the file
	}
	if err := p.log.Open(); err != nil {
		return fmt.Errorf("log file: %w", err)
	}
	return nil
}

func (p *process) reopenLog() error {
	if !p.takeTurnBefore(time.Now().Add(logTimeout)) {
		return errkind.Unavailable.Errorf("log file %s does not answer", p.log.Path)
	}
	defer p.endTurn()
	p.mu.Lock()
	silent := p.silent
	p.mu.Unlock()
	if silent {
		return errkind.Conflict.Errorf("process %s has ended", p.record.ID)
	}
	if p.log.Path == "" {
		return nil
	}
	p.logFailing = false
	return p.log.Reopen()
}

// closeLog is called during a turn, after closeStreams.
func (p *process) closeLog() {
	for _, o := range p.outputs {
		p.reportLog(p.log.Finish(&o.lines, time.Now()))
	}
	p.log.Close()
}

// reportLog is called during a turn. It tells of the first failure since the log was last opened.
// The process runs on: to block it would turn a full disk into an outage.
func (p *process) reportLog(err error) {
	if err != nil && !p.logFailing {
		p.logFailing = true
		p.keeper.notice(fmt.Errorf("output of %s is dropped for as long as its log cannot be written: %w", p.record.ID, err))
	}
}
