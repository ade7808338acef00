<?xml version="1.0"?>
<!-- The simulated two-link arm, as its owner would describe it. The geometry is right. The masses
     are a fifth too low, and like any URDF it knows nothing of rotors or friction. -->
<robot name="arm">
  <link name="base"/>
  <joint name="shoulder" type="revolute">
    <parent link="base"/>
    <child link="upper_arm"/>
    <axis xyz="0 1 0"/>
    <limit lower="-1.5" upper="1.5" effort="12" velocity="6"/>
  </joint>
  <link name="upper_arm">
    <inertial>
      <origin xyz="0 0 -0.2"/>
      <mass value="1.2"/>
      <inertia ixx="0.016" iyy="0.016" izz="0.0002" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <joint name="elbow" type="revolute">
    <parent link="upper_arm"/>
    <child link="forearm"/>
    <origin xyz="0 0 -0.4"/>
    <axis xyz="0 1 0"/>
    <limit lower="-2" upper="2" effort="5" velocity="8"/>
  </joint>
  <link name="forearm">
    <inertial>
      <origin xyz="0 0 -0.175"/>
      <mass value="0.8"/>
      <inertia ixx="0.008" iyy="0.008" izz="0.0001" ixy="0" ixz="0" iyz="0"/>
    </inertial>
  </link>
  <joint name="wrist" type="fixed">
    <parent link="forearm"/>
    <child link="hand"/>
    <origin xyz="0 0 -0.35"/>
  </joint>
  <link name="hand"/>
</robot>
