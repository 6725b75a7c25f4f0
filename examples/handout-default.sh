# Three periodic tasks share CPU 1 under the default policy, SCHED_OTHER.
./periodic 40 250 1 & ./periodic 60 500 1 & ./periodic 200 1000 1 &
sleep 3
