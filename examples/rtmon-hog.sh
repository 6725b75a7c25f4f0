# A task that would take a whole CPU is held to 20 ms in every 100 ms.
periodic 100 100 1 &
hog=$!
set_rtmon $hog 20 100
sleep 0.315
print_rtmon $hog
sleep 0.185
kill $hog
