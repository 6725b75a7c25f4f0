# The same tasks at rate-monotonic priorities: the shorter the period, the higher.
./periodic 40 250 1 &
sudo chrt -f -p 80 $!
./periodic 60 500 1 &
sudo chrt -f -p 79 $!
./periodic 200 1000 1 &
sudo chrt -f -p 78 $!
sleep 3
