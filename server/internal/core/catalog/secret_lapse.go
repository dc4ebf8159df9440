package catalog

import "cmp"

// SecretWrong is a secret that a key has never had.
const SecretWrong = "wrong"

// SecretLapse says why the secret with a hexadecimal SHA-256 does not open a key at a time in Unix milliseconds:
// SecretWrong, the key's own Lapse, or SecretReplaced. It is empty if the secret opens the key.
func (w *Workspace) SecretLapse(key *Key, sha256 string, now int64) (string, error) {
	sum, err := parseHash(sha256)
	if err != nil {
		return "", err
	}
	switch claim, known := w.claimTo(sum); {
	case !known || claim.key.Spec.Prefix != key.Spec.Prefix:
		return SecretWrong, nil
	case now >= claim.until:
		return cmp.Or(key.Lapse(now), SecretReplaced), nil
	}
	return "", nil
}
