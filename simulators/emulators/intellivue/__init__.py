"""A Philips IntelliVue. It shares no code with the driver, so that a mistake in one is not hidden by the other."""

from simulators.emulators.intellivue.monitor import IntellivueEmulator

EMULATOR = IntellivueEmulator
