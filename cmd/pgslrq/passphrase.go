package main

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"

	"github.com/spf13/pflag"
	"golang.org/x/term"
)

// passphraseFlag gets the passphrase of the proxy's bundle from a file or the
// terminal. There is no flag for the words themselves: ps would show them.
type passphraseFlag struct{ file string }

func (p *passphraseFlag) add(f *pflag.FlagSet) {
	f.StringVar(&p.file, "passphrase-file", "", "`file` whose first line is the passphrase of the proxy's bundle (default: ask)")
}

// ask returns the passphrase of a wrapped bundle.
func (p *passphraseFlag) ask() (string, error) { return p.read("Passphrase: ") }

// choose returns a new passphrase, which on a terminal is typed twice.
func (p *passphraseFlag) choose() (string, error) {
	first, err := p.read("New passphrase: ")
	if err != nil || p.file != "" {
		return first, err
	}
	again, err := p.read("Once more: ")
	if err == nil && again != first {
		err = errors.New("the two passphrases differ")
	}
	return first, err
}

func (p *passphraseFlag) read(prompt string) (string, error) {
	read := func() ([]byte, error) { return os.ReadFile(p.file) }
	if p.file == "" {
		read = func() ([]byte, error) { return readHidden(prompt) }
	}
	text, err := read()
	if err != nil {
		return "", err
	}
	line, _, _ := strings.Cut(string(text), "\n")
	if line = strings.TrimSuffix(line, "\r"); line == "" {
		return "", errors.New("the passphrase is empty")
	}
	return line, nil
}

// readHidden reads a line without echo, and gives the echo back on Ctrl-C.
func readHidden(prompt string) (line []byte, err error) {
	fd := int(os.Stdin.Fd())
	state, err := term.GetState(fd)
	if err != nil {
		return nil, errors.New("a passphrase is needed, and there is no terminal to ask on: use --passphrase-file")
	}
	interrupt := make(chan os.Signal, 1)
	signal.Notify(interrupt, os.Interrupt)
	defer signal.Stop(interrupt)

	fmt.Fprint(os.Stderr, prompt)
	defer fmt.Fprintln(os.Stderr)
	typed := make(chan error, 1)
	var text []byte
	go func() {
		var err error
		text, err = term.ReadPassword(fd)
		typed <- err
	}()
	select {
	case err := <-typed:
		return text, err
	case <-interrupt:
		return nil, errors.Join(errors.New("interrupted"), term.Restore(fd, state))
	}
}
