// Package shipping has no code. Its tests follow docs/install.md and docs/deploy.md: they install the
// program and the SDKs outside the checkout, build and run the image, and check the chart and the alerts.
//
// They need outside programs, so they have the build tag "integration", and "make integration-shipping" runs them.
package shipping
